"""An executed notebook as Markdown that a code host shows, with its figures as files."""

import re
from typing import NamedTuple

from nbconvert import MarkdownExporter
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from stdm.runner.book.sections import WIDGET, WIDGET_NOTE, anchor, parts
from stdm.runner.display import markdown_text
from stdm.runner.out_folder import file_name

_PRIORITY = [
    "image/png", "image/jpeg", "image/svg+xml", "text/markdown", "text/html", "text/latex",
    "text/plain",
]  # fmt: skip
_TEX = r"(?:\\.|(?!\n\n)[^$\\])+"  # within one paragraph
_FORMULAS = re.compile(
    rf"""
    ```.*?``` | `[^`\n]*` | \\\$                                # code and plain dollars stay
    | ^(?P<margin>[ >]*) \$\$ (?P<block>{_TEX}) \$\$ [ ]* $     # on lines of its own
    | \$\$ (?P<display>{_TEX}) \$\$                             # among other words
    | \$ (?P<inline>{_TEX}) \$
    """,
    re.DOTALL | re.MULTILINE | re.VERBOSE,
)


class Chapter(NamedTuple):
    title: str  # the first heading, as Markdown
    body: str
    contents: list[tuple[str, str]]  # each section's anchor and title
    pictures: dict[str, bytes]  # those that the notebook did not keep as files itself


def notebook_chapter(notebook: NotebookNode, name: str) -> Chapter:
    cells = []
    for title, section in parts(notebook):
        if title:
            opening = new_markdown_cell(f"<details><summary>{title}</summary>")
            section = [opening, *section, new_markdown_cell("</details>")]
        cells += section
    contents: list[tuple[str, str]] = []
    for cell in cells:
        if cell.cell_type == "markdown":
            for heading in re.findall(r"(?m)^## (.*)", cell.source):
                contents.append((anchor(heading, [taken for taken, _ in contents]), heading))
            cell.source = _with_guarded_formulas(cell.source)
        for output in cell.get("outputs", []):
            _prefer_markdown(output)

    exporter = MarkdownExporter(config={"NbConvertBase": {"display_data_priority": _PRIORITY}})
    whole = new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})
    places = {"output_files_dir": f"figures/{file_name(name)}", "unique_key": "output"}
    text, resources = exporter.from_notebook_node(whole, places)
    text = text.replace("```python\n\n```", "")  # the outputs of a folded cell have no source
    text = re.sub(r"\n( *\n){3,}", "\n\n", text).strip()
    title, _, body = text.partition("\n") if text.startswith("# ") else ("", "", text)
    return Chapter(title, body.strip(), contents, resources.get("outputs", {}))


def _with_guarded_formulas(source: str) -> str:
    """Code hosts read plain $...$ as Markdown first, which eats its backslashes and underscores."""

    def guarded(match: re.Match) -> str:
        if match["block"]:  # the fence keeps its place in a list or a quotation
            margin = match["margin"]
            lines = [line.removeprefix(margin) for line in match["block"].split("\n")]
            fenced = ["```math", *(line.strip() for line in lines if line.strip()), "```"]
            return "\n".join(margin + line for line in fenced)
        if tex := match["display"] or match["inline"]:
            style = "\\displaystyle " if match["display"] else ""
            return f"$`{style}{' '.join(tex.split())}`$"
        return match[0]

    return _FORMULAS.sub(guarded, source)


def _prefer_markdown(output: NotebookNode) -> None:
    data, metadata = output.get("data", {}), output.get("metadata", {})
    if "file" in (picture := metadata.get("image/png", {})):
        output.data = {"text/markdown": f"![{markdown_text(picture['alt'])}]({picture['file']})"}
    elif "markdown" in metadata:
        output.data = {"text/markdown": metadata["markdown"]}
    elif WIDGET in data:
        output.data = {"text/markdown": f"*{WIDGET_NOTE}*"}
