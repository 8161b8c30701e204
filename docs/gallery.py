"""A MkDocs hook that makes a page of each notebook, with its outputs, and a gallery of them.

An executed notebook is kept in `build/notebooks/`, under a hash of it and of the package. The tests
put it there too, so a manual that is built after them runs nothing again.
"""

import base64
import hashlib
import html
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MARK = "<!-- a card for each notebook -->"
_TERMINAL_COLOR = re.compile(r"\x1b\[[\d;]*m")


def execute(path: Path) -> Any:
    """Run a notebook in an empty folder, and keep the result."""
    import nbclient
    import nbformat

    notebook, kept = nbformat.read(path, as_version=4), _kept(path)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900)
    kept.parent.mkdir(parents=True, exist_ok=True)
    for old in kept.parent.iterdir():
        old.unlink()
    nbformat.write(notebook, partial := kept.with_suffix(".partial"))
    partial.replace(kept)
    return notebook


def on_config(config: Any) -> None:
    """List the notebooks in the navigation, after the gallery."""
    (section,) = (x["Gallery"] for x in config.nav if isinstance(x, dict) and "Gallery" in x)
    section += [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Any, config: Any) -> None:
    """Add each notebook's page and pictures, and its card to the gallery."""
    import nbformat
    from mkdocs.structure.files import File

    cards = []
    for path in NOTEBOOKS:
        kept, assets = _kept(path), {path.name: path.read_bytes()}
        notebook = nbformat.read(kept, as_version=4) if kept.exists() else execute(path)
        page = "\n\n".join(_blocks(notebook, path.stem, assets))
        page += f"\n\n[Download this notebook]({path.name})\n"
        for name, content in {f"{path.stem}.md": page, **assets}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
        cards.append(_card(path.stem, page, list(assets)))
    gallery = files.get_file_from_path("gallery.md")
    gallery.content_string = gallery.content_string.replace(MARK, "\n\n".join(cards))


def _kept(path: Path) -> Path:
    sources = [path, *sorted((ROOT / "hybridjax").rglob("*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    return ROOT / "build" / "notebooks" / path.stem / f"{digest[:16]}.ipynb"


def _blocks(notebook: Any, stem: str, assets: dict[str, bytes]) -> Iterator[str]:
    """The Markdown of each cell and output. Pictures go into `assets`."""

    def picture(encoded: str, suffix: str) -> str:
        assets[name := f"{stem}_{len(assets)}.{suffix}"] = base64.b64decode(encoded)
        return f"![A figure that the cell above draws]({name})"

    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source.replace("](../docs/", "](../")
        elif cell.cell_type == "code":
            yield f"````python\n{cell.source}\n````"
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            rich = data.get("text/html", "")
            if "image/png" in data:
                yield picture(data["image/png"], "png")
            elif gif := re.search(r'src="data:image/gif;base64,([^"]+)"', rich):
                yield picture(gif[1], "gif")
            elif player := re.search(r'srcdoc="([^"]+)"', rich):
                assets[name := f"{stem}_{len(assets)}.html"] = html.unescape(player[1]).encode()
                yield rich.replace(player[0], f'loading="lazy" src="../{name}"')
            elif output.get("name") != "stderr":
                text = output.get("text") or data.get("text/plain", "")
                yield f"````text\n{_TERMINAL_COLOR.sub('', text).rstrip()}\n````"


def _card(stem: str, page: str, assets: list[str]) -> str:
    """The notebook's title, its last figure and its first paragraph."""
    title, summary = page.split("\n\n")[:2]
    link = f"(notebooks/{stem}.md)"
    figures = [f"[![Its last figure](notebooks/{x})]{link}" for x in assets if x.endswith(".png")]
    summary = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", " ".join(summary.split()))
    return "\n\n    ".join([f"-   **[{title.lstrip('# ')}]{link}**", *figures[-1:], summary])
