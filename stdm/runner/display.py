"""Text and tables as a notebook shows them, and as Markdown and spreadsheets keep them text."""

import inspect
import math
import re
from typing import Any

import pandas as pd
from IPython.display import display


def spreadsheet_text(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def formatted(value: Any, digits: int) -> str:
    if pd.isna(value):
        return "–"
    return f"{value:z.{digits}f}" if isinstance(value, float) else str(value)


def with_interval(
    summary: Any, names: tuple[str, str, str] = ("mean", "lower", "upper"), sign: bool = False
) -> str:
    """Such as 0.82 (0.79 to 0.85), from a Dataset that holds one of each."""
    style = "+z.2f" if sign else "z.2f"
    mean, lower, upper = (summary[name].item() for name in names)
    if math.isinf(lower):
        return f"{mean:{style}} (not judged)"
    return f"{mean:{style}} ({lower:{style}} to {upper:{style}})"


def markdown_text(value: Any) -> str:
    """Text that Markdown shows as it is. An underscore inside a word needs no escape."""
    special = r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])"
    opens_a_block = r"^[-+#](?!\d)|(?<=^\d)[.)](?= )"
    return re.sub(f"{special}|{opens_a_block}", r"\\\g<0>", " ".join(str(value).split()))


def markdown_table(columns: list[Any], rows: list[list[Any]]) -> str:
    lines = [list(map(markdown_text, cells)) for cells in (columns, *rows)]
    lines.insert(1, ["---"] * len(columns))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def show(text: str, page: str, markdown: str | None = None) -> None:
    """One thing in three forms: for nbval to compare, for the page, and for the Markdown book."""
    # The classes keep MathJax away from a `$` in a field's name.
    page = f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'
    metadata = {"markdown": markdown} if markdown else {}
    display({"text/plain": text, "text/html": page}, raw=True, metadata=metadata)


def show_source(*functions: Any) -> None:
    """The code that really runs, so that a lesson needs no copy of it."""
    code = "\n\n".join(inspect.getsource(function) for function in functions)
    markdown = f"From `{functions[0].__module__}`:\n\n```python\n{code}```"
    display({"text/plain": code, "text/markdown": markdown}, raw=True)
