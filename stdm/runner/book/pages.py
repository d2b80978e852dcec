"""An executed notebook as HTML that needs no network and no scripts."""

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

from stdm.runner.book.sections import WIDGET, WIDGET_NOTE, anchor, parts

CODE_STYLE = HtmlFormatter(style="friendly").get_style_defs(".highlight")
_PICTURES = ("image/png", "image/jpeg", "image/gif", "image/webp", "image/svg+xml")


class Page(NamedTuple):
    body: Markup
    contents: list[tuple[str, Markup]]  # each section's anchor and title


def notebook_page(notebook: NotebookNode) -> Page:
    contents: list[tuple[str, Markup]] = []
    markdown, pieces = _markdown(contents), []
    for title, cells in parts(notebook):
        body = "\n".join(_cell(cell, markdown) for cell in cells)
        pieces.append(f"<details><summary>{title}</summary>{body}</details>" if title else body)
    return Page(Markup("\n".join(pieces)), contents)


def notebook_body(notebook: NotebookNode) -> Markup:
    return notebook_page(notebook).body


def _markdown(contents: list[tuple[str, Markup]]) -> mistune.Markdown:
    """A converter that adds each section that it meets to `contents`."""

    def heading(text: str, level: int) -> str:
        name = anchor(Markup(text).striptags(), [name for name, _ in contents])
        if level == 2:
            contents.append((name, Markup(text)))
        return f'<h{level} id="{name}">{text}</h{level}>'

    def block_math(_: Any, tex: str) -> str:
        return f'<div class="math">{_mathml(tex, "block")}</div>'

    markdown = mistune.create_markdown(
        escape=True, plugins=["table", math, math_in_list, math_in_quote]
    )
    renderer: Any = markdown.renderer
    renderer.heading = heading
    renderer.register("inline_math", lambda _, tex: _mathml(tex, "inline"))
    renderer.register("block_math", block_math)
    return markdown


def _mathml(tex: str, display: str) -> str:
    # A prime is drawn raised already. As a superscript too, it would be too small to see.
    try:
        markup = convert(tex.replace("'", r"\text{′}"), display=display)
    except Exception:  # the converter has no one kind of error for broken TeX
        return f"<code>{html.escape(tex)}</code>"
    markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>").replace("<mi>~</mi>", "<mo>∼</mo>")
    # Browsers ignore the namespace, and its address looks like a link to the network.
    return markup.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "")


def _cell(cell: NotebookNode, markdown: mistune.Markdown) -> str:
    if cell.cell_type == "markdown":
        return str(markdown(cell.source))
    if cell.cell_type == "raw":
        return f"<pre>{html.escape(cell.source)}</pre>"
    code = highlight(cell.source, PythonLexer(), HtmlFormatter()) if cell.source else ""
    outputs = [f'<div class="output">{_output(output, markdown)}</div>' for output in cell.outputs]
    return "\n".join([code, *outputs])


def _output(output: NotebookNode, markdown: mistune.Markdown) -> str:
    """The richest of its forms that needs no script."""
    data = output.get("data", {})
    for kind in _PICTURES:
        if kind in data:
            return _picture(kind, data[kind], output.metadata.get(kind, {}))
    if WIDGET in data:
        return f"<p><em>{WIDGET_NOTE}</em></p>"
    if "text/html" in data:
        return str(data["text/html"])
    if "text/markdown" in data:
        return str(markdown(data["text/markdown"]))
    if "text/latex" in data:
        tex = data["text/latex"].strip()
        if tex.startswith(r"\begin") or tex[:1] == "$" and "$" not in tex.strip("$"):
            tex = tex.strip("$").removeprefix(r"\displaystyle")
            return f'<div class="math">{_mathml(tex, "block")}</div>'
        return str(markdown(tex))  # text, with formulas in it
    if "application/json" in data:
        text = json.dumps(data["application/json"], indent=1, ensure_ascii=False)
    elif output.output_type == "error":
        text = "\n".join(output.traceback)
    else:
        text = output.get("text") or data.get("text/plain", "")
    return f"<pre>{ansi2html(text)}</pre>"


def _picture(kind: str, content: str, metadata: dict[str, Any]) -> str:
    if kind == "image/svg+xml":  # the one kind that a notebook stores as text
        content = base64.b64encode(content.encode()).decode()
    alt = metadata.get("alt", "Figure drawn by the cell above")
    return f'<img alt="{html.escape(alt)}" src="data:{kind};base64,{html.escape(content)}">'
