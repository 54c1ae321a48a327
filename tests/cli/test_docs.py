"""The manual's shell sessions give the output that they show. `cat` of a file makes that file."""

import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["cli.md", "files.md", "duplicates.md"])
def test_the_examples_are_true(run, page):
    text = "".join(re.findall(r"```console\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL))
    steps = [step.split("\n", 1) for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]]
    assert steps
    for command, shown in steps:
        if command.startswith("cat "):
            Path(command[4:]).write_text(shown)
        else:
            echo, _, line = command.partition("lshstore ")
            assert run(line, stdin=shlex.split(echo)[1] if echo else None).stdout == shown, command
