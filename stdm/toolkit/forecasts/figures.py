"""The figure of forecast skill."""

import pandas as pd
from matplotlib.figure import Figure

from stdm.errors import InputError
from stdm.plots.charts import lines
from stdm.plots.style import mark_synthetic


def skill(scores: pd.DataFrame) -> Figure:
    """RMSPE and coverage by lead, from `stdm.score_hindcasts`.

    The rows need the levels field and lead, in any order. Any others name the lines.
    """
    if not {"field", "lead"} <= set(scores.index.names):
        raise InputError("The rows need the levels field and lead. Give score_hindcasts' table.")
    naming = [level for level in scores.index.names if level not in ("field", "lead")]
    names = scores.index.to_frame()[naming].astype(str).values
    rows = scores.reset_index().assign(line=[", ".join(name) for name in names])
    shown = {}
    for score, label in {"rmspe": "RMSPE (sd)", "coverage": "Coverage of 95% intervals"}.items():
        for field, of_field in rows.groupby("field", sort=False):
            by_lead = of_field.pivot(index="lead", columns="line", values=score)
            shown[f"{field}: {label}"] = by_lead[of_field.line.unique()]
    figure = lines(shown, "Months ahead", columns=rows.field.nunique())
    return mark_synthetic(figure) if scores.attrs.get("synthetic") else figure
