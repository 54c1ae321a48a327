"""Help, exit codes, pipes, terminals and completion."""

import io
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from lshstore.cli import COMMANDS, main, options, terminal
from lshstore.common import progress
from lshstore.files import formats


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(run, command):
    assert f"lshstore {command} " in run(f"{command} --help").stdout.partition("Example")[2].replace("\n", " ")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build a b --metric cosin", "Did you mean 'cosine'?"),
        ("build a b --metric cosine --family hyperplain", "Did you mean 'hyperplane'?"),
        ("biuld", "Did you mean 'build'?"),
        ("build a -", "Missing option '--metric'"),
        ("build a - --encoding latin-99", "not an encoding"),
        ("query a b -k 0", "-k"),
        ("query a b --near --exact", "--near goes with none"),
        ("plan -n 5 --metric cosine", "Missing option '--r'"),
        ("export a b.xlsx", "must end in one of .msgpack"),
    ],
)
def test_wrong_usage_exits_2(run, line, message):
    assert message in run(line, stdin="", code=2).stderr


@pytest.mark.parametrize(
    "line",
    [
        "add {} -",
        "delete {} 1",
        "get {} 1",
        "query {} -",
        "pairs {}",
        "stats {}",
        "check {}",
        "compact {}",
        "rebuild {}",
    ],
)
def test_a_missing_index_is_one_line_and_is_not_created(error, line):
    assert "nowhere" in error(line.format("nowhere"), stdin="")
    assert not os.listdir()


def test_every_reader_can_be_asked_for():
    assert set(options.INPUT_FORMATS) == {*formats._BINARY, *formats._TEXT}


@pytest.mark.parametrize(("words", "offered"), [("lshstore qu", "query"), ("lshstore build --metric ham", "hamming")])
def test_completion(words, offered):
    env = {"_LSHSTORE_COMPLETE": "bash_complete", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    assert CliRunner().invoke(main, env=env, prog_name="lshstore").stdout.split() == [f"plain,{offered}"]


@pytest.mark.parametrize(("line", "slow"), [("--help", "numpy"), ("stats a.lsh", "numba")])
def test_quick_commands_leave_slow_imports_alone(points, line, slow):
    command = [sys.executable, "-X", "importtime", "-m", "lshstore", *line.split()]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "click" in imported
    assert not {slow, "rich.console"} & set(imported)


@pytest.mark.parametrize("line", ["stats a.lsh", "export a.lsh -"])
def test_a_closed_pipe_is_quiet(points, line):
    read, write = os.pipe()
    os.close(read)
    result = subprocess.run([sys.executable, "-m", "lshstore", *line.split()], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert result.returncode == 0
    assert all(said.startswith(b"Compiling") for said in result.stderr.splitlines())


def test_ctrl_c_is_one_line(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("lshstore.engine.build.check_path", interrupted)
    assert run("check a.lsh", code=130).stderr == "Interrupted.\n"


@pytest.mark.parametrize("watched", [True, False])
def test_progress_is_drawn_only_on_a_terminal(monkeypatch, watched):
    screen = io.StringIO()
    screen.isatty = lambda: watched
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.working():
        for stage, done in [(progress.COMPILING, 0), (progress.COMPILING, 0), ("[red]x", 100), ("[red]x", 500)]:
            progress.report(stage, done, 1000)
    text = screen.getvalue()
    assert text.count("Compiling") == 1
    if watched:
        assert all(part in text for part in ("[red]x", "500 at ", "/s", "0:00:"))
    else:
        assert text.count("\n") == 1
