"""Filling in the templates, and converting a notebook to HTML that needs no network."""

import html
import json
from base64 import b64encode
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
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
from stdm.runner.display import markdown_table, markdown_text

CODE_STYLE = HtmlFormatter(style="friendly").get_style_defs(".highlight")
_highlighted = partial(highlight, lexer=PythonLexer(), formatter=HtmlFormatter())


def _escape_markdown(value: Any) -> str:
    return value if isinstance(value, Markup) else markdown_text(value)


def render(template: str, **values: Any) -> str:
    """Fill in a file of templates/. Every value is escaped, unless it is marked as Markup."""
    is_html = template.endswith(".html")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        extensions=["jinja2.ext.do"],
        autoescape=is_html,
        finalize=None if is_html else _escape_markdown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals |= {"code_style": Markup(CODE_STYLE), "tabulate": markdown_table}
    return environment.get_template(template).render(**values)


def notebook_page(notebook: NotebookNode) -> dict[str, Any]:
    """An executed notebook's `body` in HTML, and the anchor and title of each of its `contents`.

    Its parameters, set-up and solutions are collapsed.
    """
    contents: list[tuple[str, Markup]] = []
    values: dict = {"groups": cell_groups(notebook), "widget": WIDGET, "widget_note": WIDGET_NOTE}
    values |= {"markdown": _markdown_converter(contents), "formula": _math_block}
    values |= {"python": _highlighted, "plain": ansi2html, "json": json.dumps, "base64": b64encode}
    return {"body": Markup(render("cells.html", **values)), "contents": contents}


def _markdown_converter(contents: list[tuple[str, Markup]]) -> mistune.Markdown:
    """A Markdown-to-HTML converter that appends each level-2 heading it meets to `contents`."""

    def heading(text: str, level: int) -> str:
        name = anchor(Markup(text).striptags(), [name for name, _ in contents])
        if level == 2:
            contents.append((name, Markup(text)))
        return f'<h{level} id="{name}">{text}</h{level}>'

    def block_code(code: str, info: str | None = None) -> str:
        return _highlighted(code) if info == "python" else f"<pre>{html.escape(code)}</pre>"

    plugins: list[Any] = ["table", math, math_in_list, math_in_quote]
    markdown = mistune.create_markdown(escape=True, plugins=plugins)
    renderer: Any = markdown.renderer
    renderer.heading, renderer.block_code = heading, block_code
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
