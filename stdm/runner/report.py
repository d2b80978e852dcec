"""index.html, a page for each notebook, and a Markdown summary that can be shared alone."""

import os
import platform
import re
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from nbformat import NotebookNode

from stdm.files import replacing, write_text
from stdm.runner import pages
from stdm.runner.folder import report_files, require_own
from stdm.runner.profiles import PROFILES
from stdm.runner.records import Record, finished_records
from stdm.version import __version__


def _markdown_text(value: Any) -> str:
    """Text that Markdown shows as it is. An underscore inside a word needs no escape."""
    return re.sub(r"([\\`*\[\]<>|$&]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(str(value).split()))


def render(template: str, **values: Any) -> str:
    is_page = template.endswith(".html")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=is_page,
        finalize=None if is_page else _markdown_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(code_style=Markup(pages.CODE_STYLE), **values)


def write_notebook_page(out: Path, record: Record, notebook: NotebookNode) -> None:
    page = render("notebook.html", record=record, body=pages.notebook_body(notebook))
    write_text(out / "notebooks" / f"{record.notebook}.html", page)


def write_report(out: Path) -> None:
    require_own(report_files(out))
    records = finished_records(out)
    if not records:
        (out / "index.html").unlink(missing_ok=True)
        return
    values = {
        "records": records,
        # What was learned about the data comes before the checks of the method.
        "results": sorted(records, key=lambda record: not record.data),
        "synthetic": any(record.synthetic for record in records),
        "data": _distinct(records, "data") or "Simulated in the notebooks",
        "profile": _distinct(records, "profile"),
        "notes": list(dict.fromkeys(note for record in records for note in record.notes)),
        "poorly_mixed": sum(bool(f["poorly_mixed"]) for record in records for f in record.fits),
        "details": [_run_table(records), _timing_table(records), _fit_table(records)],
    }
    write_text(out / "index.html", render("index.html", **values))

    _write_summary(out, render("summary.md", **values))


def _write_summary(out: Path, text: str) -> None:
    """Its figures and tables are those that its README links to. Any others are the user's."""
    summary, readme = out / "summary", out / "summary" / "README.md"
    earlier = _linked(readme.read_text("utf-8")) if readme.exists() else set()
    files = {file for file in _linked(text) if (out / file).exists()}
    require_own(summary / file for file in files - earlier)
    for file in earlier:
        (summary / file).unlink(missing_ok=True)
    write_text(readme, text)
    for file in files:
        with replacing(summary / file) as scratch:
            shutil.copyfile(out / file, scratch)


def _linked(markdown: str) -> set[str]:
    return set(re.findall(r"\]\(((?:figures|tables)/\w+/\w+\.\w+)\)", markdown.replace("\\_", "_")))


def _distinct(records: list[Record], attribute: str) -> str:
    return "; ".join(dict.fromkeys(filter(None, (getattr(r, attribute) for r in records))))


def _run_table(records: list[Record]) -> dict[str, Any]:
    chosen: dict[str, dict[str, None]] = {}
    for record in records:
        for name, value in record.parameters.items():
            if value is not None:
                chosen.setdefault(name, {})[str(value)] = None
    profiles = dict.fromkeys(record.profile for record in records if record.profile)
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "xarray")]
    rows = [
        ["Data", _distinct(records, "data") or "Simulated in the notebooks"],
        ["Profile", "; ".join(f"{name}: {PROFILES[name].purpose}" for name in profiles)],
        ["Seed", " or ".join(chosen.pop("seed", ["–"]))],
        ["Parameters", ", ".join(f"{name} = {' or '.join(v)}" for name, v in chosen.items())],
        [
            "Versions",
            ", ".join([f"stdm {__version__}", f"Python {platform.python_version()}", *libraries]),
        ],
        ["Machine", f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"],
    ]
    return {"caption": "Data and settings", "columns": ["Item", "Value"], "rows": rows}


def _timing_table(records: list[Record]) -> dict[str, Any]:
    rows = [
        [r.notebook, r.profile, r.data.partition(" (")[0] or "–", f"{r.seconds:.0f}"]
        for r in records
    ]
    rows.append(["All", "", "", f"{sum(record.seconds or 0 for record in records):.0f}"])
    return {
        "caption": "Timings",
        "columns": ["Notebook", "Profile", "Data", "Seconds"],
        "rows": rows,
    }


def _fit_table(records: list[Record]) -> dict[str, Any]:
    columns = [
        "Fit",
        "K",
        "Chains × (warm-up + draws)",
        "Engine",
        "Ready after (s)",
        "Highest R-hat",
    ]
    rows = [
        [
            f"{record.notebook.split('_')[0]}: {fit['name']}",
            fit["basis"],
            f"{fit['chains']} × ({fit['warmup']} + {fit['draws']})",
            fit["engine"]
            + f", FFBS in {fit['ffbs_fallbacks']} sweeps" * bool(fit["ffbs_fallbacks"]),
            "reused" if fit["seconds"] is None else f"{fit['seconds']:.0f}",
            f"{fit['highest_r_hat']:.3f}",
            f"{fit['lowest_ess']:.0f}",
            f"{fit['poorly_mixed']} of {fit['parameters']}",
        ]
        for record in records
        for fit in record.fits
    ]
    return {
        "caption": "Convergence",
        "columns": [*columns, "Lowest ESS", "Poorly mixed"],
        "rows": rows,
    }
