"""Text and tables as a notebook shows them, and as a spreadsheet may safely open them."""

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


def show(text: str, page: str) -> None:
    # nbval compares the plain text. The classes keep MathJax away from a `$` in a field's name.
    page = f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'
    display({"text/plain": text, "text/html": page}, raw=True)
