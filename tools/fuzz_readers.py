"""Damage a small file of each format at random. Its reader must give rows or raise one of lshstore's errors.

    python -m tools.fuzz_readers --trials 20000

The trials run in a child process under a cap on memory and time, so a signal or a hang counts as a failure too.
"""

import argparse
import bz2
import gzip
import io
import json
import lzma
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.errors import LSHStoreError
from lshstore.files import archive, compression, feed, inputs
from lshstore.files.reader import Reading
from lshstore.results import Item

MOST_BYTES, MOST_SECONDS = 3 << 30, 60
MARKS = (b'"', b",", b"\n", b"\t", b"[", b"]", b"{", b"}", b"\\", b"\0", b"\xff", b"-", b"e999", b"null", b"9" * 30)
EXTREMES = (b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\0", b"\0\0\0\x80")

Sample = tuple[str, bytes, dict[str, Any]]  # a name, the content, and the options of `Reading`


def _saved(save: Callable[[Any], object]) -> bytes:
    save(out := io.BytesIO())
    return out.getvalue()


def samples() -> list[Sample]:
    import h5py
    import pandas
    import pyarrow
    from PIL import Image
    from safetensors.numpy import save

    matrix, names = np.arange(1, 13, dtype=np.float32).reshape(4, 3) / 4, list("abcd")
    texts = ["Café on the quay", 'He said "no", twice', "Rain\nin the north", "Rain in the north"]
    frame = pandas.DataFrame({"id": names, "text": texts, "embedding": list(matrix), "year": range(4)})
    wide, table = pandas.DataFrame(matrix, names, ["x0", "x1", "x2"]), pyarrow.table(frame)
    chat = "".join(json.dumps({"id": n, "messages": [{"content": t}]}) + "\n" for n, t in enumerate(texts)).encode()
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8))

    def hdf5(out: Any) -> None:
        with h5py.File(out, "w") as file:
            file["a/vectors"], file["a/ids"] = matrix, np.arange(4)

    def arrow(out: Any) -> None:
        with pyarrow.ipc.new_stream(out, table.schema) as writer:
            writer.write_table(table)

    def zstd(out: Any) -> None:
        with compression.compressed("zstd", out) as packed:
            packed.write(chat)

    items = [Item(name, row, {"n": 1}) for name, row in zip(names, matrix, strict=True)]
    vectors = {
        "a.csv": wide.to_csv().encode(),
        "b.csv": wide.to_csv(sep=";", decimal=",").encode("utf-16"),
        "a.tsv": frame.to_csv(sep="\t", index=False).encode(),
        "a.vec": b"4 3\n" + wide.to_csv(sep=" ", header=False).encode(),
        **{f"{form}.json": frame.to_json(orient=form).encode() for form in ("columns", "split", "records", "index")},
        "a.npy": _saved(lambda out: np.save(out, matrix)),
        "a.npz": _saved(lambda out: np.savez_compressed(out, vectors=matrix, ids=np.array(names))),
        "a.fvecs": np.c_[np.full(4, 3, "<i4").view("<f4"), matrix].tobytes(),
        "a.fbin": np.array(matrix.shape, "<u4").tobytes() + matrix.tobytes(),
        "a.h5": _saved(hdf5),
        "a.safetensors": save({"vectors": matrix, "ids": np.arange(4)}),
        "a.parquet": _saved(frame.set_index("year").to_parquet),
        "a.feather": _saved(frame.to_feather),
        "a.arrow": _saved(arrow),
        "a.msgpack": _saved(lambda out: archive.write(out, {"metric": "cosine"}, items)),
    }
    chats = {"": chat, ".gz": gzip.compress(chat, mtime=0), ".bz2": bz2.compress(chat), ".xz": lzma.compress(chat)}
    hashes = {
        "hashes.json": b'{"a.jpg": "d1c4e0f0b89c8e0f", "b.jpg": "0f3b5a69c3e1247d"}',
        "hashes.csv": b"file,phash\na.jpg,-3331290430394397169\nb.jpg,1097570344951489661\n",
        **{f"a.{form}": _saved(lambda out, form=form: picture.save(out, form)) for form in ("png", "jpeg", "gif")},  # type: ignore[misc]
    }
    nested = {"kind": "members", "columns": ["messages.content"]}
    return [
        *((name, data, {"kind": "vector"}) for name, data in vectors.items()),
        *((name, vectors[name], {"kind": "members"}) for name in ("a.tsv", "columns.json", "a.parquet")),
        ("a.txt", "\n".join(texts).encode("cp1252"), {"kind": "members"}),
        *((f"chat.jsonl{ending}", data, nested) for ending, data in (chats | {".zst": _saved(zstd)}).items()),
        *((name, data, {"kind": "bits"}) for name, data in hashes.items()),
    ]


def damaged(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice(
            (
                rng.randbytes(1) + data[at + 1 :],
                bytes(byte ^ 1 << rng.randrange(8) for byte in data[at : at + 1]) + data[at + 1 :],
                rng.choice(EXTREMES) + data[at + 4 :],
                rng.choice(MARKS) + data[at:],
                data[other : other + 16] + data[at + 16 :],
                data[at + rng.randrange(1, 12) :],
                b"",
            )
        )
    return data


def read(path: Path, reading: Reading) -> int:
    """All that a command does with a file. Returns its rows."""
    with closing(feed.reader_for(inputs.expanded([str(path)], reading)[0], reading)) as reader:
        count = sum(map(len, feed.usable_batches(reader)))
        if reading.for_dedup:
            reader.copy(np.arange(reader.count) % 2 == 0, io.BytesIO())
    return count


def _child(folder: Path, first: int, stop: int) -> None:
    """Prints each trial's number before it, so that the parent knows which one killed it."""
    known = samples()
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore")
    for trial in range(first, stop):
        rng, (name, data, options) = random.Random(trial), known[trial % len(known)]
        print(trial, flush=True)
        signal.alarm(MOST_SECONDS)
        # The first round is undamaged, which shows that the samples can be read at all.
        (folder / name).write_bytes(data if trial < len(known) else damaged(data, rng))
        try:
            read(folder / name, Reading(for_dedup=rng.random() < 0.5, skip_bad=rng.random() < 0.3, **options))
        except Exception as error:
            if trial < len(known) or not isinstance(error, LSHStoreError):
                frames = [at for at in traceback.extract_tb(error.__traceback__) if "lshstore" in at.filename]
                place = f"{os.path.basename(frames[-1].filename)}:{frames[-1].lineno}"
                print(f"{name}, {place}: {error!a:.150} (trial {trial})", flush=True)


def failures(first: int, trials: int) -> list[str]:
    found, stop = [], first + trials
    with tempfile.TemporaryDirectory(prefix="lshstore-fuzz-") as folder:
        while first < stop:
            command = [sys.executable, "-m", "tools.fuzz_readers", f"--first={first}", f"--trials={stop - first}"]
            child = subprocess.run([*command, "--child", folder], capture_output=True, cwd=Path(__file__).parents[1])
            lines = child.stdout.decode().splitlines()
            if not (begun := [int(line) for line in lines if line.isdecimal()]):
                raise RuntimeError(child.stderr.decode())
            found += [line for line in lines if not line.isdecimal()]
            if child.returncode:
                found.append(f"The process ended with {child.returncode} (trial {begun[-1]})")
            first = begun[-1] + 1
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first trial's number, which is its seed")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        return _child(given.child, given.first, given.first + given.trials)
    found = failures(given.first, given.trials)
    print(*found, f"{given.trials:,} trials, {len(found):,} failures", sep="\n")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
