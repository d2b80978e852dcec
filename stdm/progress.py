"""Progress bars, which leave nothing behind in a notebook."""

import sys
from typing import Any

from tqdm import tqdm


class _NotebookLine:
    """A file for tqdm, which shows its latest line in one output of the running cell.

    A notebook would show a bar's usual stream in red, and keep a fragment of it whenever something
    else is printed.
    """

    def __init__(self) -> None:
        from IPython.display import DisplayHandle  # slow to import, and only a notebook needs it

        self._output = DisplayHandle()
        self._show = self._output.display

    def write(self, text: str) -> None:
        self._show({"text/plain": text.strip()}, raw=True)
        self._show = self._output.update  # later lines replace the first


def progress_bar(items: Any = None, *, show: bool, **options: Any) -> tqdm:
    """A tqdm bar with these `options`, which is hidden unless `show` is True and there is work."""
    show = show is True and options.get("total") != 0
    if show and "ipykernel.kernelapp" in sys.modules and sys.modules["IPython"].get_ipython():
        options |= {"file": _NotebookLine(), "leave": False, "ncols": 80, "ascii": False}
    return tqdm(items, disable=not show, **options)
