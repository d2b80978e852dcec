"""Converting an executed notebook to HTML that needs no network and no scripts."""

import base64
import html
import json
from typing import Any, NamedTuple

import mistune
from latex2mathml.converter import convert
from markupsafe import Markup
from mistune.plugins.math import math, math_in_list, math_in_quote
from nbconvert.filters import ansi2html
from nbformat import NotebookNode
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from stdm.runner.book.sections import WIDGET, WIDGET_NOTE, anchor, cell_groups

CODE_STYLE = HtmlFormatter(style="friendly").get_style_defs(".highlight")
_IMAGE_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp", "image/svg+xml")


class Page(NamedTuple):
    """A notebook as HTML, to be placed in templates/notebook.html."""

    body: Markup
    contents: list[tuple[str, Markup]]  # each section's anchor and title


def notebook_page(notebook: NotebookNode) -> Page:
    """Convert an executed notebook, with its parameters, set-up and solutions collapsed."""
    contents: list[tuple[str, Markup]] = []
    markdown, pieces = _markdown_converter(contents), []
    for title, cells in cell_groups(notebook):
        body = "\n".join(_cell_html(cell, markdown) for cell in cells)
        pieces.append(f"<details><summary>{title}</summary>{body}</details>" if title else body)
    return Page(Markup("\n".join(pieces)), contents)


def _markdown_converter(contents: list[tuple[str, Markup]]) -> mistune.Markdown:
    """A Markdown-to-HTML converter that appends each level-2 heading it meets to `contents`."""

    def heading(text: str, level: int) -> str:
        name = anchor(Markup(text).striptags(), [name for name, _ in contents])
        if level == 2:
            contents.append((name, Markup(text)))
        return f'<h{level} id="{name}">{text}</h{level}>'

    plugins: list[Any] = ["table", math, math_in_list, math_in_quote]
    markdown = mistune.create_markdown(escape=True, plugins=plugins)
    renderer: Any = markdown.renderer
    renderer.heading = heading
    renderer.register("inline_math", lambda _, tex: _mathml(tex, "inline"))
    renderer.register("block_math", lambda _, tex: _math_block(tex))
    return markdown


def _math_block(tex: str) -> str:
    return f'<div class="math">{_mathml(tex, "block")}</div>'


def _mathml(tex: str, display: str) -> str:
    """Convert TeX to MathML for "inline" or "block" display. Broken TeX is shown as code."""
    # The prime character is raised already. As a superscript too, it would be too small to see.
    try:
        markup = convert(tex.replace("'", r"\text{′}"), display=display)
    except Exception:  # the converter raises many kinds of error for broken TeX
        return f"<code>{html.escape(tex)}</code>"
    # Mark "is distributed as" as an operator, so that it gets space on both sides.
    markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>").replace("<mi>~</mi>", "<mo>∼</mo>")
    # Browsers ignore the namespace, and its address looks like a link to the network.
    return markup.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "")


def _cell_html(cell: NotebookNode, markdown: mistune.Markdown) -> str:
    if cell.cell_type == "markdown":
        return str(markdown(cell.source))
    if cell.cell_type == "raw":
        return f"<pre>{html.escape(cell.source)}</pre>"
    code = highlight(cell.source, PythonLexer(), HtmlFormatter()) if cell.source else ""
    outputs = [_output_html(output, markdown) for output in cell.outputs]
    return "\n".join([code, *(f'<div class="output">{output}</div>' for output in outputs)])


def _output_html(output: NotebookNode, markdown: mistune.Markdown) -> str:
    """A cell's output as HTML, in the richest of its formats that needs no script."""
    data = output.get("data", {})
    for mime_type in _IMAGE_TYPES:
        if mime_type in data:
            return _image_html(mime_type, data[mime_type], output.metadata.get(mime_type, {}))
    if WIDGET in data:
        return f"<p><em>{WIDGET_NOTE}</em></p>"
    if "text/html" in data:
        return str(data["text/html"])
    if "text/markdown" in data:
        return str(markdown(data["text/markdown"]))
    if "text/latex" in data:
        tex = data["text/latex"].strip()
        if tex.startswith(r"\begin") or tex[:1] == "$" and "$" not in tex.strip("$"):
            return _math_block(tex.strip("$").removeprefix(r"\displaystyle"))
        return str(markdown(tex))  # text, with formulas in it
    if "application/json" in data:
        text = json.dumps(data["application/json"], indent=1, ensure_ascii=False)
    elif output.output_type == "error":
        text = "\n".join(output.traceback)
    else:
        text = output.get("text") or data.get("text/plain", "")
    return f"<pre>{ansi2html(text)}</pre>"


def _image_html(mime_type: str, content: str, metadata: dict[str, Any]) -> str:
    """An <img> tag with the image embedded in it."""
    if mime_type == "image/svg+xml":  # the only image type that a notebook stores as text
        content = base64.b64encode(content.encode()).decode()
    alt = metadata.get("alt", "Figure drawn by the cell above")
    frame = f' data-frame="{html.escape(metadata["frame"])}"' if "frame" in metadata else ""
    source = f"data:{mime_type};base64,{html.escape(content)}"
    return f'<img alt="{html.escape(alt)}"{frame} src="{source}">'
