"""Converting an executed notebook to Markdown for a code host such as GitHub."""

import re
from typing import NamedTuple

from nbconvert import MarkdownExporter
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from stdm.runner.book.sections import WIDGET, WIDGET_NOTE, anchor, cell_groups
from stdm.runner.display import markdown_text
from stdm.runner.out_folder import file_name

# An output is shown in the first of these formats that it has.
_MIME_TYPES = [
    "image/png", "image/jpeg", "image/svg+xml", "text/markdown", "text/html", "text/latex",
    "text/plain",
]  # fmt: skip
_TEX = r"(?:\\.|(?!\n\n)[^$\\])+"  # the inside of a formula, which cannot span paragraphs
_FORMULAS = re.compile(
    rf"""
    ```.*?``` | `[^`\n]*` | \\\$                                # code, or an escaped dollar
    | ^(?P<margin>[ >]*) \$\$ (?P<block>{_TEX}) \$\$ [ ]* $     # $$...$$ on lines of its own
    | \$\$ (?P<display>{_TEX}) \$\$                             # $$...$$ among other words
    | \$ (?P<inline>{_TEX}) \$
    """,
    re.DOTALL | re.MULTILINE | re.VERBOSE,
)


class Chapter(NamedTuple):
    """A notebook as Markdown, with the image files that it needs."""

    title: str  # the first heading, as Markdown
    body: str
    contents: list[tuple[str, str]]  # each section's anchor and title
    images: dict[str, bytes]  # by path: the images that `Study.figure` has not already saved


def notebook_chapter(notebook: NotebookNode, name: str) -> Chapter:
    """Convert an executed notebook. Its `name` gives the folder of its images."""
    cells = []
    for title, section in cell_groups(notebook):
        if title:
            opening = new_markdown_cell(f"<details><summary>{title}</summary>")
            section = [opening, *section, new_markdown_cell("</details>")]
        cells += section
    contents: list[tuple[str, str]] = []
    for cell in cells:
        if cell.cell_type == "markdown":
            for heading in re.findall(r"(?m)^## (.*)", cell.source):
                contents.append((anchor(heading, [link for link, _ in contents]), heading))
            cell.source = _protect_formulas(cell.source)
        for output in cell.get("outputs", []):
            _prefer_markdown(output)

    exporter = MarkdownExporter(config={"NbConvertBase": {"display_data_priority": _MIME_TYPES}})
    regrouped = new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})
    file_naming = {"output_files_dir": f"figures/{file_name(name)}", "unique_key": "output"}
    text, resources = exporter.from_notebook_node(regrouped, file_naming)
    text = text.replace("```python\n\n```", "")  # the outputs of a collapsed cell have no source
    text = re.sub(r"\n( *\n){3,}", "\n\n", text).strip()
    title, _, body = text.partition("\n") if text.startswith("# ") else ("", "", text)
    return Chapter(title, body.strip(), contents, resources.get("outputs", {}))


def _protect_formulas(source: str) -> str:
    """Rewrite $...$ as $`...`$, and $$...$$ on lines of its own as a fenced block of math.

    Code hosts read a plain formula as Markdown first, which removes backslashes and underscores.
    """

    def protect(match: re.Match) -> str:
        if match["block"]:  # the fence keeps its place in a list or a quotation
            margin = match["margin"]
            lines = [line.removeprefix(margin) for line in match["block"].split("\n")]
            fenced = ["```math", *(line.strip() for line in lines if line.strip()), "```"]
            return "\n".join(margin + line for line in fenced)
        if tex := match["display"] or match["inline"]:
            style = "\\displaystyle " if match["display"] else ""
            return f"$`{style}{' '.join(tex.split())}`$"
        return match[0]

    return _FORMULAS.sub(protect, source)


def _prefer_markdown(output: NotebookNode) -> None:
    """Replace a cell's output, in place, by its Markdown form if stdm has one for it.

    A saved figure becomes a link to its file, and interactive controls become a note.
    """
    data, metadata = output.get("data", {}), output.get("metadata", {})
    if "file" in (image := metadata.get("image/png", {})):
        output.data = {"text/markdown": f"![{markdown_text(image['alt'])}]({image['file']})"}
    elif "markdown" in metadata:
        output.data = {"text/markdown": metadata["markdown"]}
    elif WIDGET in data:
        output.data = {"text/markdown": f"*{WIDGET_NOTE}*"}
