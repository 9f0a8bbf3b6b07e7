"""A MkDocs hook that gives a page to each notebook, and to each file that the manual links to.

Pages link to files outside docs/ by their real paths, which is what GitHub needs. Here those
links are pointed at the pages made of them.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
NOTEBOOKS = ROOT / "notebooks"
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".csv": "text", ".sh": "sh"}


def on_config(config: MkDocsConfig) -> None:
    for section in config.nav or []:
        for entry in section.get("How to", []):
            if "Notebooks" in entry:
                entry["Notebooks"] = [_address(path) for path in sorted(NOTEBOOKS.glob("*.ipynb"))]


def on_files(files: Files, config: MkDocsConfig) -> None:
    linked = {
        (page.parent / target).resolve()
        for page in [*DOCS.rglob("*.md"), *NOTEBOOKS.glob("*.ipynb")]
        for target in _LINK.findall(page.read_text(encoding="utf-8"))
    }
    for path in sorted({*filter(_is_outside, linked), *NOTEBOOKS.glob("*.ipynb")}):
        parts = _notebook(path) if path.suffix == ".ipynb" else _listing(path)
        text, level = "\n\n".join(parts), InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, _address(path), content=text, inclusion=level))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(page.file.src_uri).parent
    origin = (ROOT if page.file.generated_by else DOCS) / folder

    def on_site(link: re.Match[str]) -> str:
        path = (origin / link[0]).resolve()
        if not (path.exists() and path.is_relative_to(ROOT)):
            return link[0]  # MkDocs reports it.
        address = _address(path) if _is_outside(path) else path.relative_to(DOCS)
        return Path(os.path.relpath(address, folder)).as_posix()

    return _LINK.sub(on_site, markdown)


def _is_outside(path: Path) -> bool:
    return path.exists() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS)


def _address(path: Path) -> str:
    return path.relative_to(ROOT).with_suffix(".md").as_posix()


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def _listing(path: Path) -> Iterator[str]:
    """A file, or the source files of a folder."""
    yield f"# {path.relative_to(ROOT).as_posix()}"
    if path.is_file():
        yield _fenced(path.read_text(encoding="utf-8"), _LANGUAGES.get(path.suffix, "text"))
    for file in sorted(path.glob("*")):
        if file.suffix in _LANGUAGES:
            yield f"## {file.name}"
            yield _fenced(file.read_text(encoding="utf-8"), _LANGUAGES[file.suffix])


def _notebook(path: Path) -> Iterator[str]:
    """The cells, with the outputs that are stored in them."""
    for cell in nbformat.read(path, as_version=4).cells:
        yield cell.source if cell.cell_type == "markdown" else _fenced(cell.source, "python")
        yield from map(_output, cell.get("outputs", []))
    yield f"To run this page, open `{path.relative_to(ROOT).as_posix()}` in Jupyter."


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if picture := data.get("image/png"):
        return f'<img alt="The plot of the cell above" src="data:image/png;base64,{picture}">'
    return _fenced(output.get("text") or data.get("text/plain", ""), "text")
