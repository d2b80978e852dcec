"""Writing a run's report: an opening page and a chapter for each notebook.

The HTML version is index.html and notebooks/*.html in the output folder `out`. The Markdown
version is in summary/, with its own copies of the figures and tables.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nbformat

from stdm.files import atomic_write, write_text
from stdm.runner import out_folder
from stdm.runner.book.markdown import notebook_chapter
from stdm.runner.book.overview import overview
from stdm.runner.book.pages import notebook_page, render


def write_report(out: Path) -> None:
    """Write the report of every notebook that has finished in `out`, in this run or before."""
    out_folder.require_replaceable(out_folder.report_files(out))
    finished = out_folder.finished_records(out)
    ipynb = {r.notebook: out / "notebooks" / f"{r.notebook}.ipynb" for r in finished}
    records = [record for record in finished if out_folder.written_by_stdm(ipynb[record.notebook])]
    if not records:
        (out / "index.html").unlink(missing_ok=True)
        return
    out_folder.require_replaceable(ipynb[r.notebook].with_suffix(".html") for r in records)
    values = overview(records)
    write_text(out / "index.html", render("index.html", **values))
    texts = {"README.md": render("summary.md", **values)}
    images: dict[str, bytes] = {}
    for record in records:
        notebook = nbformat.read(path := ipynb[record.notebook], 4)
        page = notebook_page(notebook) | _navigation(record, finished)
        write_text(path.with_suffix(".html"), render("notebook.html", **page))
        chapter = notebook_chapter(notebook, record.notebook)
        links = _navigation(record, records)
        texts[f"{record.notebook}.md"] = render("chapter.md", chapter=chapter, **links)
        images |= chapter.images
    _write_markdown_book(out, texts, images)


def _navigation(record: out_folder.Record, records: list[out_folder.Record]) -> dict[str, Any]:
    """The values from which a chapter's template makes its links to the other chapters."""
    previous = next((other for other in records[::-1] if other.notebook < record.notebook), None)
    following = next((other for other in records if other.notebook > record.notebook), None)
    return {"record": record, "records": records, "previous": previous, "next": following}


def _write_markdown_book(out: Path, texts: dict[str, str], images: dict[str, bytes]) -> None:
    """Replace the Markdown report with the pages in `texts`, and the files that they link to.

    A linked file comes from `images`, or else from `out`. Only stdm's earlier pages and the files
    that those link to are removed, since any other file there is the user's.
    """
    book = out / "summary"
    earlier_pages = [path for path in book.glob("*.md") if out_folder.written_by_stdm(path)]
    earlier_files = _linked_files(path.read_text("utf-8") for path in earlier_pages)
    linked = _linked_files(texts.values())
    files = {file for file in linked if file in images or (out / file).exists()}
    out_folder.require_replaceable(book / file for file in [*texts, *(files - earlier_files)])
    for path in [*(book / file for file in earlier_files), *earlier_pages]:
        path.unlink(missing_ok=True)
    for name, text in texts.items():
        write_text(book / name, text)
    for file in files:
        with atomic_write(book / file) as scratch:
            scratch.write_bytes(images.get(file) or (out / file).read_bytes())


def _linked_files(texts: Iterable[str]) -> set[str]:
    """The relative paths of the figures and tables that these Markdown pages link to."""
    markdown = "\n".join(texts).replace("\\_", "_")
    return set(re.findall(r"\]\(((?:figures|tables)/\w+/\w+\.\w+)\)", markdown))
