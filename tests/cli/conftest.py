import json
import shlex
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

import lshstore
from lshstore.cli import main
from lshstore.engine import maintenance


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, *, stdin=None, code=0):
        result = CliRunner().invoke(main, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def rows(run):
    """The objects that a command prints as JSON."""
    return lambda line, **options: list(map(json.loads, run(f"{line} --format json", **options).stdout.splitlines()))


@pytest.fixture
def error(run):
    """The one line that a failing command ends with."""

    def error(line, **options):
        lines = [
            text for text in run(line, code=1, **options).stderr.splitlines() if not text.startswith(("Note", "Comp"))
        ]
        assert len(lines) == 1
        return lines[0]

    return error


@pytest.fixture
def points(run, tmp_path):
    """Builds a.lsh, whose point number i has the id `pi` and the payload {"year": 2000 + i}."""
    matrix = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
    lines = [f"p{row},{2000 + row},{','.join(map(str, point))}\n" for row, point in enumerate(matrix)]
    (tmp_path / "a.csv").write_text("id,year,x0,x1,x2,x3\n" + "".join(lines))
    np.save("queries.npy", matrix[:3])
    run("build a.lsh a.csv --metric euclidean --r 1 --delta 0.00001 --seed 1 --filterable year")
    return matrix


@pytest.fixture
def format_1(monkeypatch):
    """Makes an empty index in the format of the first release."""

    def create(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(maintenance, "staged", partial(maintenance.staged, format=1))
            lshstore.create(*arguments, **options).close()

    return create
