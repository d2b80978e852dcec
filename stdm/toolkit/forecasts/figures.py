"""The figure of forecast skill, which `stdm.plots` offers."""

import pandas as pd
from matplotlib.figure import Figure

from stdm.errors import InputError
from stdm.plots.charts import lines
from stdm.plots.style import mark_synthetic


# Quoted, because help would otherwise spell out the inner path of the class in pandas 2.
def skill(scores: "pd.DataFrame") -> Figure:
    """Plot the error and the coverage of forecasts against their lead.

    Parameters
    ----------
    scores : pandas.DataFrame
        A table from `stdm.score_hindcasts`. Its index needs the levels `field` and `lead`, in any
        order. Any other levels, such as `predictor`, name the lines.

    Returns
    -------
    matplotlib.figure.Figure
        A column for each field, with the root mean squared prediction error (RMSPE) above and the
        coverage of 95% intervals below. The RMSPE's unit, "sd", is the whole record's standard
        deviation for each cell and calendar month, so climatology scores about 1.
    """
    if not {"field", "lead"} <= set(scores.index.names):
        raise InputError("The rows need the levels field and lead. Give score_hindcasts' table.")
    other_levels = scores.index.to_frame().drop(columns=["field", "lead"]).astype(str).values
    rows = scores.reset_index().assign(line=[", ".join(labels) for labels in other_levels])
    tables = {}
    for score, label in {"rmspe": "RMSPE (sd)", "coverage": "Coverage of 95% intervals"}.items():
        for field, field_rows in rows.groupby("field", sort=False):
            by_lead = field_rows.pivot(index="lead", columns="line", values=score)
            tables[f"{field}: {label}"] = by_lead[field_rows.line.unique()]
    figure = lines(tables, "Months ahead", columns=rows.field.nunique())
    return mark_synthetic(figure) if scores.attrs.get("synthetic") else figure
