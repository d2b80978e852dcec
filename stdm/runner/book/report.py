"""The book of a run: an opening page and a chapter for each notebook, in HTML and in Markdown."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import nbformat
from markupsafe import Markup
from nbformat import NotebookNode

from stdm.files import atomic_write, write_text
from stdm.runner.book import pages
from stdm.runner.book.markdown import notebook_chapter
from stdm.runner.book.overview import overview
from stdm.runner.display import markdown_table, markdown_text
from stdm.runner.out_folder import Record, finished_records, is_own, report_files, require_own


def _as_markdown(value: Any) -> str:
    return value if isinstance(value, Markup) else markdown_text(value)


def render(template: str, **values: Any) -> str:
    """Every value is shown as text, unless it is marked as Markup."""
    is_page = template.endswith(".html")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=is_page,
        finalize=None if is_page else _as_markdown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals |= {"code_style": Markup(pages.CODE_STYLE), "table_of": markdown_table}
    return environment.get_template(template).render(**values)


def write_notebook_page(out: Path, record: Record, notebook: NotebookNode) -> None:
    records = finished_records(out)
    values = _neighbours(record, records) | pages.notebook_page(notebook)._asdict()
    write_text(out / "notebooks" / f"{record.notebook}.html", render("notebook.html", **values))


def write_report(out: Path) -> None:
    """From every notebook that has finished in this folder, in this run or an earlier one."""
    require_own(report_files(out))
    records = [record for record in finished_records(out) if is_own(_executed(out, record))]
    if not records:
        (out / "index.html").unlink(missing_ok=True)
        return
    require_own(_executed(out, record).with_suffix(".html") for record in records)
    values = overview(records)
    write_text(out / "index.html", render("index.html", **values))
    texts = {"README.md": render("summary.md", **values)}
    pictures: dict[str, bytes] = {}
    for record in records:
        notebook = nbformat.read(_executed(out, record), 4)
        write_notebook_page(out, record, notebook)
        chapter = notebook_chapter(notebook, record.notebook)
        texts[f"{record.notebook}.md"] = render(
            "chapter.md", chapter=chapter, **_neighbours(record, records)
        )
        pictures |= chapter.pictures
    _write_markdown_book(out, texts, pictures)


def _executed(out: Path, record: Record) -> Path:
    return out / "notebooks" / f"{record.notebook}.ipynb"


def _neighbours(record: Record, records: list[Record]) -> dict[str, Any]:
    earlier = [other for other in records if other.notebook < record.notebook]
    later = [other for other in records if other.notebook > record.notebook]
    return {
        "record": record,
        "records": records,
        "previous": earlier[-1] if earlier else None,
        "next": later[0] if later else None,
    }


def _write_markdown_book(out: Path, texts: dict[str, str], pictures: dict[str, bytes]) -> None:
    """Its figures and tables are those that its pages link to. Any others are the user's."""
    book = out / "summary"
    earlier_pages = [path for path in book.glob("*.md") if is_own(path)]
    earlier_files = _linked(path.read_text("utf-8") for path in earlier_pages)
    files = {file for file in _linked(texts.values()) if file in pictures or (out / file).exists()}
    require_own(book / file for file in [*texts, *(files - earlier_files)])
    for path in [*(book / file for file in earlier_files), *earlier_pages]:
        path.unlink(missing_ok=True)
    for name, text in texts.items():
        write_text(book / name, text)
    for file in files:
        with atomic_write(book / file) as scratch:
            scratch.write_bytes(pictures.get(file) or (out / file).read_bytes())


def _linked(texts: Iterable[str]) -> set[str]:
    markdown = "\n".join(texts).replace("\\_", "_")
    return set(re.findall(r"\]\(((?:figures|tables)/\w+/\w+\.\w+)\)", markdown))
