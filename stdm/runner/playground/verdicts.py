"""What the playground says of a fit: whether it predicts better than another, and any warning."""

import pandas as pd

from stdm.fitting.result import Fit
from stdm.studies.comparison import log_score_table

# Two short chains with the same prior differ in their log score too. A difference must exceed this
# much a month, as well as two standard errors.
MIN_DIFFERENCE = 1.0
_COLUMNS = {"log_score": "Log score", "rmspe": "RMSPE", "coverage": "Coverage"}


def verdict(scores: pd.DataFrame, others: pd.DataFrame, name: str) -> str:
    """One sentence and a table, as HTML, from the results of `compare` for two fits.

    The `others` are the scores of the fit called `name`. If they are `scores`, there is one fit.
    """
    rows = {"This choice": scores.iloc[0], name.capitalize(): others.iloc[0]}
    by_month = {"this": scores, "other": others}
    table = log_score_table({key: s.attrs["log_scores"]["fit"] for key, s in by_month.items()})
    gain, error = table.log_score["this"] - table.log_score["other"], table.difference_se.max()
    outcome = "Better than" if gain > 0 else "Worse than"
    if abs(gain) <= max(2 * error, MIN_DIFFERENCE):
        outcome = "Too close to tell from"
    sentence = f"<b>{outcome} {name}:</b> {gain:+z,.1f} in log score (standard error {error:,.1f})."
    if others is scores:
        sentence = f"<b>This is {name}.</b> Move a control to compare another with it."
        del rows["This choice"]
    rows["Each cell's AR(1)"] = scores.loc["AR(1)"]
    numbers = pd.DataFrame(rows).T[list(_COLUMNS)].rename(columns=_COLUMNS)
    numbers.columns.name = scores.attrs["months"]
    formats = ["{:,.1f}".format, "{:.3f}".format, "{:.0%}".format]
    return sentence + numbers.to_html(formatters=formats, border=0)


def explosion_warning(fit: Fit) -> str:
    """A warning as HTML if the dynamics are probably unstable anywhere, or else nothing."""
    share = (fit.stability().probability_by_basis < 0.5).mean().item()
    warning = f"Disturbances grow or never fade at {share:.0%} of the basis functions."
    return f'<b style="color: #D55E00">Explosive dynamics.</b> {warning}' if share else ""
