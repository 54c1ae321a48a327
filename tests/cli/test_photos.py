import base64
import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.cli.test_corpora import tree

KEPT = ["photos/b large.png", "photos/trip/cat.jpg"]


def scene(seed):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 256, (9, 12, 3), np.uint8)).resize((320, 240))


@pytest.fixture
def photos(run):
    Path("photos/trip").mkdir(parents=True)
    scene(0).resize((160, 120)).save("photos/a <small>.JPG")
    scene(0).save("photos/b large.png")
    (exif := Image.Exif())[0x0112] = 6  # to be turned clockwise
    scene(0).rotate(90, expand=True).save("photos/trip/turned.jpg", exif=exif, quality=50)
    scene(1).save("photos/trip/cat.jpg")
    Path("photos/broken.jpg").write_bytes(Path("photos/trip/cat.jpg").read_bytes()[:900])
    Path("photos/notes.txt").write_text("not a picture")
    return tree("photos")


def test_the_largest_of_alike_pictures_is_kept(run, photos):
    result = run("dedup photos --dropped d.csv --report r.html")
    assert (result.stdout.splitlines(), tree("photos")) == (KEPT, photos)
    assert "left out photos/broken.jpg" in result.stderr
    assert "passed over 1 other file" in result.stderr
    dropped = {row["file"]: row["kept_file"] for row in csv.DictReader(Path("d.csv").read_text().splitlines())}
    assert dropped == dict.fromkeys(["photos/trip/turned.jpg", "photos/a <small>.JPG"], KEPT[0])
    page = Path("r.html").read_text()
    sources = [base64.b64decode(source.partition(",")[2]) for source in re.findall('src="(.*?)"', page)]
    assert sorted(Image.open(io.BytesIO(source)).size for source in sources) == [(160, 120), (200, 150), (200, 150)]
    assert "a &lt;small&gt;.JPG" in page


def test_a_remembered_picture_is_not_a_copy_of_itself(run, photos):
    assert run("dedup photos --index seen.lsh").stdout.splitlines() == KEPT
    scene(2).save("photos/z.png")
    scene(1).save("photos/y.png")
    assert run("dedup photos --index seen.lsh").stdout.splitlines() == [*KEPT, "photos/z.png"]


def test_blank_pictures_are_all_kept(run):
    for colour in ("red", "blue"):
        Image.new("RGB", (40, 40), colour).save(f"{colour}.png")
    assert run("dedup red.png blue.png").stdout == "red.png\nblue.png\n"


def test_a_folder_of_pictures_makes_an_index_that_misses_nothing(run, rows, photos):
    run("build a.lsh photos")
    assert rows("stats a.lsh")[0]["delta"] == 0
    scene(1).resize((100, 75)).save("asked.webp")
    assert [hit["id"] for hit in rows("query a.lsh asked.webp --radius 6")[0]["hits"]] == ["trip/cat.jpg"]
    assert run("dedup asked.webp --against photos").stdout == run("dedup asked.webp --against a.lsh").stdout == ""
