"""The examples in the README and the docs run as they are written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\s*\n)?( *)```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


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
        done = subprocess.run([sys.executable, program], cwd=folder, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
