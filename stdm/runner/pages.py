"""An executed notebook as HTML that needs no network and no scripts."""

import html
import re
from typing import Any

import mistune
from latex2mathml.converter import convert
from markupsafe import Markup
from nbformat import NotebookNode
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

CODE_STYLE = HtmlFormatter(style="friendly").get_style_defs(".highlight")


def _markdown() -> mistune.Markdown:
    markdown = mistune.create_markdown(escape=True, plugins=["table", "math"])
    renderer: Any = markdown.renderer
    renderer.register("inline_math", lambda _, tex: _mathml(tex, "inline"))
    renderer.register(
        "block_math", lambda _, tex: f'<div class="math">{_mathml(tex, "block")}</div>'
    )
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


def notebook_body(notebook: NotebookNode) -> Markup:
    markdown, parts = _markdown(), []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(str(markdown(cell.source)))
        elif cell.cell_type == "code":
            parts.append(highlight(cell.source, PythonLexer(), HtmlFormatter()))
            parts += [f'<div class="output">{_output(output)}</div>' for output in cell.outputs]
    return Markup("\n".join(parts))


def _output(output: NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        alt = output.metadata.get("image/png", {}).get("alt", "Figure drawn by the cell above")
        return f'<img alt="{html.escape(alt)}" src="data:image/png;base64,{data["image/png"]}">'
    if "application/vnd.jupyter.widget-view+json" in data:
        return "<p><em>Controls appear here when the notebook is run in JupyterLab.</em></p>"
    if "text/html" in data:
        return str(data["text/html"])
    text = output.get("text") or data.get("text/plain", "")
    without_colours = re.sub(r"\x1b\[[0-9;]*m", "", text)
    return f"<pre>{html.escape(without_colours)}</pre>"
