"""The examples in the README and the docs run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\s*\n)?( *)```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SHELL_BLOCK = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)
CODE = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)


def script_of(text, name):
    """The blocks to run, each on its own lines of the page, so that a traceback points into the page."""
    script = ""
    for block in BLOCK.finditer(text):
        code = re.sub(f"(?m)^{block[2]}", "", block[3])
        lines_before = text.count("\n", 0, block.start(3))
        compile("\n" * lines_before + code, name, "exec")
        if not block[1]:
            script += "\n" * (lines_before - script.count("\n")) + code
    return script


def prose_of(page):
    return CODE.sub("", page.read_text(encoding="utf-8"))


def times_to_run(page):
    """A newcomer who pastes the README's commands a second time gets the same again."""
    return 2 if page.name == "README.md" else 1


def output_of(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_blocks_keep_their_lines_and_marked_ones_are_only_compiled():
    page = "# Title\n```python\na = 1\n```\n<!-- not run -->\n```python\nb\n```\n  ```python\n  c = a\n  ```\n"
    assert script_of(page, "page").split("\n") == ["", "", "a = 1", *[""] * 6, "c = a", ""]
    with pytest.raises(SyntaxError):
        script_of("<!-- not run -->\n```python\n(\n```\n", "page")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if script := script_of(page.read_text(encoding="utf-8"), page.name):
        # A file, since an example that starts processes has them import it.
        (program := tmp_path / f"page_{page.stem}.py").write_text(script, encoding="utf-8")
        (folder := tmp_path / "empty").mkdir()
        outputs = {output_of([sys.executable, program], folder) for _ in range(times_to_run(page))}
        assert len(outputs) == 1


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docs" / "embeddings.md"], ids=lambda page: page.name)
def test_shell_commands_run(page, tmp_path):
    """All but those that install the package and run these tests."""
    lines = "".join(SHELL_BLOCK.findall(page.read_text(encoding="utf-8"))).splitlines()
    script = "\n".join(line for line in lines if not line.startswith(("pip ", "make ")))
    assert "lshstore dedup" in script
    outputs = {output_of(["sh", "-ec", script], tmp_path) for _ in range(times_to_run(page))}
    assert len(outputs) == 1
    if page.name == "README.md":
        assert (tmp_path / "unique.txt").read_text().splitlines() == (tmp_path / "news.txt").read_text().splitlines()[
            :2
        ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", prose_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings], file


def test_the_readme_leads_to_every_page():
    assert {page.name for page in PAGES[1:]} == set(re.findall(r"\(docs/([\w-]+\.md)", prose_of(PAGES[0])))
