"""The notebooks run, and so does the Python of the README and of every page of the manual."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from docs.gallery import NOTEBOOKS, execute

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^( *)```python\b.*?\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def python_of(page: str) -> str:
    """The page's Python blocks as one program, in which each line keeps its number."""
    program = ""
    for block in BLOCK.finditer(page):
        program += "\n" * (page.count("\n", 0, block.start(2)) - program.count("\n"))
        program += textwrap.dedent(block[2])
    return program


PAGES = {
    path.relative_to(ROOT).as_posix(): program
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (program := python_of(path.read_text(encoding="utf-8")))
}


@pytest.fixture(autouse=True)
def checkout_on_the_path(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)


def test_blocks_are_found_on_their_lines():
    page = "# A\n```python\na = 1\n```\n```sh\nls\n```\n- B\n  ```python\n  b = a\n  ```\n"
    assert python_of(page).splitlines() == ["", "", "a = 1", *[""] * 6, "b = a"]


@pytest.mark.parametrize("page", PAGES)
def test_page(page, tmp_path, monkeypatch):
    # In a process of its own, as a reader would run it: pages change JAX's global settings.
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = tmp_path / f"page_{Path(page).stem}.py"
    script.write_text(PAGES[page], encoding="utf-8")
    subprocess.run([sys.executable, script], cwd=tmp_path, timeout=900, check=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    _, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = nbformat.read(path, as_version=4).cells
    assert not any(cell.get("outputs") for cell in cells), "Clear the outputs before committing."
    assert cells[0].source.startswith("# "), "The gallery needs a title, and then a summary."
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
