"""Formatting text and tables for a notebook, and escaping them for Markdown and spreadsheets."""

import inspect
import math
import re
from typing import Any

import pandas as pd
from IPython.display import display


def spreadsheet_text(value: Any) -> Any:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def split_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """`table` with each column of `with_interval`'s text as an estimate and its two bounds."""
    columns = []
    for name, column in table.items():
        parts = column.astype(str).str.extract(r"^([-+.\d]+) \((?:(\S+) to (\S+)|not judged)\)$")
        parts = parts.set_axis([name, f"{name}, lower", f"{name}, upper"], axis=1)
        is_intervals = parts[name].notna().equals(column.notna()) and column.notna().any()
        columns.append(parts.apply(pd.to_numeric, errors="coerce") if is_intervals else column)
    return pd.concat(columns, axis=1)


def saved_table(table: pd.DataFrame, numbers: pd.DataFrame | None) -> bytes:
    """The CSV file of a table that is shown: of its `numbers`, or else with its intervals split."""
    saved = split_intervals(table) if numbers is None else numbers.reset_index()
    escaped = saved.map(spreadsheet_text).rename(columns=spreadsheet_text)
    return escaped.to_csv(index=False, lineterminator="\n").encode()


def formatted(value: Any, digits: int) -> str:
    """A table's cell as text: a float to `digits` decimal places, and a dash if it is missing."""
    if pd.isna(value):
        return "–"
    return f"{value:z.{digits}f}" if isinstance(value, float) else str(value)


def with_interval(
    summary: Any, names: tuple[str, str, str] = ("mean", "lower", "upper"), sign: bool = False
) -> str:
    """Format an estimate and its interval, such as "0.82 (0.79 to 0.85)".

    Parameters
    ----------
    summary : xarray.Dataset
        Holds one value of each of the variables in `names`.
    names : (str, str, str), default ("mean", "lower", "upper")
        The variables that hold the estimate, the lower bound and the upper bound.
    sign : bool, default False
        Whether to write a plus sign before positive numbers.

    Returns
    -------
    str
        The numbers to two decimal places. If the lower bound is infinite, the words "not judged"
        replace the interval.

    Examples
    --------
    >>> import stdm
    >>> import xarray as xr
    >>> stdm.runner.with_interval(xr.Dataset({"mean": 0.821, "lower": 0.79, "upper": 0.85}))
    '0.82 (0.79 to 0.85)'
    """
    spec = "+z.2f" if sign else "z.2f"
    mean, lower, upper = (summary[name].item() for name in names)
    if math.isinf(lower):
        return f"{mean:{spec}} (not judged)"
    return f"{mean:{spec}} ({lower:{spec}} to {upper:{spec}})"


def markdown_text(value: Any) -> str:
    """Escape a value for Markdown, on one line. An underscore inside a word needs no escape."""
    special = r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])"
    list_or_heading = r"^[-+#](?!\d)|(?<=^\d)[.)](?= )"
    return re.sub(f"{special}|{list_or_heading}", r"\\\g<0>", " ".join(str(value).split()))


def markdown_table(columns: list[Any], rows: list[list[Any]]) -> str:
    """A Markdown table with these column headings and rows, with every cell escaped."""
    lines = [list(map(markdown_text, cells)) for cells in (columns, *rows)]
    lines.insert(1, ["---"] * len(columns))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def show(text: str, html: str, markdown: str | None = None) -> None:
    """Display one output in three forms: for nbval to compare, for the page, and for Markdown.

    nbval is the test tool that checks a notebook's stored outputs. The Markdown form is kept in
    the output's metadata, where `book/markdown.py` finds it.
    """
    # These classes stop MathJax from reading a `$` in a field's name as the start of a formula.
    html = f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'
    metadata = {"markdown": markdown} if markdown else {}
    display({"text/plain": text, "text/html": html}, raw=True, metadata=metadata)


def show_source(*functions: Any) -> None:
    """Display the source code of functions in a notebook.

    A lesson can then show the code that really runs, and needs no copy of it.

    Parameters
    ----------
    *functions : function or class
        One or more objects to show. The heading names the module of the first.
    """
    code = "\n\n".join(inspect.getsource(function) for function in functions)
    markdown = f"From `{functions[0].__module__}`:\n\n```python\n{code}```"
    display({"text/plain": code, "text/markdown": markdown}, raw=True)
