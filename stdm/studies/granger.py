"""Which field helps to predict which, and whether that differs between two periods.

These are tests of Granger causality. `site_regression.py` fits the regressions, `placebos.py` makes
the placebos, and `pooling.py` judges the one against the other.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields
from stdm.data.months import in_period, span_label
from stdm.data.regions import EARTH_RADIUS, MAX_CELLS
from stdm.data.seasons import departures
from stdm.data.sites import SiteData
from stdm.errors import InputError, true_or_false, warn, whole_number
from stdm.models.links import UNITS, link_names
from stdm.progress import progress_bar
from stdm.studies import placebos as placebo
from stdm.studies.pooling import pooled_test
from stdm.studies.site_regression import SCALES, SiteRegression

MIN_MONTHS, MIN_PERIOD_MONTHS = 72, 24  # with data: in a record, and in each of two periods
MAX_FIELDS = 8  # each adds six controls to every regression
N_SECOND_PLACEBOS = 100  # the most of the second kind, which only measure a variance
MIN_ANOMALY_SHARE = 0.2  # of a field's sum of squares; with less, it seems not to be anomalies
_LONG_NAMES = {
    "p_value": "p-value from placebos, for all places and scales together",
    "detectable": "Coefficient that would be found four times in five, if it held everywhere",
    "direction": "Sign of the link where the evidence for it is strongest",
    "is_clear": "Whether the link is clear in a window round this site, corrected for the map",
    "detectable_map": "Coefficient that would be marked four times in five, if it held near here",
}


def links(
    y: xr.Dataset,
    placebos: int = 199,
    seed: int = 0,
    progress: bool = True,
    *,
    probability: float = 0.95,
) -> xr.Dataset:
    """Test which fields help to predict which, a month ahead.

    For each ordered pair, the target is regressed at every site on the source's last month. The
    controls are a trend, and the recent past of the target and of every other field, at the site
    and around it. The sites' t statistics are pooled at several scales. The result is compared
    with those of placebos, in which the source's years come in a random order.

    A clear link is a finding about prediction (Granger causality). A driver that is not among the
    fields can cause it too, so take out those that you know with `anomalies`. A link from one place
    to a distant one is seldom found, unless it acts through the area mean.

    Parameters
    ----------
    y : xarray.Dataset
        Anomalies of 2 to 8 fields, on a grid, at stations or as zonal means. Each needs data in at
        least 72 months. There may be gaps, and up to 5,000 sites.
    placebos : int, default 199
        The number of placebos, from 19 to 2,000. The smallest p-value is 1 / (1 + `placebos`).
    seed : int, default 0
        The seed of the placebos.
    progress : bool, default True
        Whether to show a progress bar.
    probability : float, default 0.95
        The confidence level. A link is clear if its p-value is at most 1 - `probability`.

    Returns
    -------
    xarray.Dataset
        Its attribute `note` says in words what may be claimed. Over (target, source):

        - `coefficient`: what 1 of the source adds to next month's target, by least squares on the
          last month of every field, with all the sites pooled. The diagonal is persistence.
          Fields with no site in common have only the coefficient of their area means.
        - `p_value`: allows for all the places and scales that were searched, but not for the
          number of links. It is NaN on the diagonal, and where too few months can be used.
        - `direction`: +1 or -1, the sign of the link where the evidence is strongest. The test has
          more controls than `coefficient` has, so for a weak link their signs can differ.
        - `detectable`: a coefficient of this size, at every site, would be found about four
          times in five. A smaller one, or a more local one, could have been missed.

        `coefficient_by_scale` is over (target, source, scale), from the area mean to local
        detail, and `variance_share` (source, scale) says how much of a field lies at each scale.

        Over (target, source) and the spatial dimensions of `y`, `coefficient_map` is each site's
        own coefficient. `is_clear` marks the sites round which a clear link acts, corrected for
        the whole map; a weak and widespread link may mark nothing. `detectable_map` is the size
        that a local link needs in order to be marked.

    Raises
    ------
    InputError
        If the record is too short, or there are too few or too many fields, sites or placebos.

    See Also
    --------
    link_changes : Tests whether the links differ between two periods.
    stdm.plots.links, stdm.plots.scales : Draw the result.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 12, 24))
    >>> found = stdm.links(y, progress=False)
    >>> bool(found.p_value.sel(target="T50", source="AOD") <= 0.05)
    True
    """
    data = _checked(y, placebos, seed, progress, probability)
    if len(data.fields) < 2:
        raise InputError(f"A link needs two fields, but there is only {data.fields[0]!r}.")
    regression, rng, n_months = SiteRegression(data), np.random.default_rng(seed), len(data.y)
    # Shuffled years keep the seasons, but lose slow cycles such as El Nino. Shifts keep those.
    shuffled = placebo.shuffled_years(n_months, placebos, rng)
    orders = np.vstack([shuffled, placebo.shifted_months(n_months, N_SECOND_PLACEBOS, rng)])
    # Fields from which the same indices were taken are more alike than placebos can know.
    n_removed = max(field.attrs.get("covariate_terms", 0) for field in checked_fields(y).values())
    shrinkage = np.sqrt(1 - min(n_removed / (n_months - 12), 0.5))

    tests, pairs = {}, list(permutations(range(len(data.fields)), 2))
    for link in progress_bar(pairs, unit="link", show=progress):
        scores, slopes = regression.link_scores(link[0], link[1], orders)
        scores[0], slopes[0] = shrinkage * scores[0], shrinkage * slopes[0]
        first, second = np.split(scores, [1 + placebos])
        second = second * placebo.short_record_factor(n_months)
        tests[link] = pooled_test(regression, first, slopes[: len(first)], second, probability)

    variables = _summary(data, regression, np.arange(n_months - 1)) | _labelled(data, tests)
    result = _described(variables, data, regression, placebos, probability)
    return result.assign_attrs(note=_note(result, "link", _LINK_CAVEAT))


def link_changes(
    y: xr.Dataset,
    before: tuple[Any, Any],
    after: tuple[Any, Any],
    placebos: int = 199,
    seed: int = 0,
    progress: bool = True,
    *,
    probability: float = 0.95,
) -> xr.Dataset:
    """Test whether each link, and each field's persistence, differs between two periods.

    Each field is regressed at every site on the last month of all the fields, in each period. The
    differences are pooled as in `links`. The placebos are copies of the whole record with random
    phases, which keep the fields' spectra and their links, but in which nothing changes.

    Parameters
    ----------
    y : xarray.Dataset
        Anomalies of 1 to 8 fields, with the limits of `links`. Give the whole record.
    before, after : (str, str)
        The first and last month of each period, such as ("1988-01", "1991-05"). They may not
        overlap, and each needs 24 months with data. Choose them before you look at the data.
    placebos : int, default 199
        The number of placebos, from 19 to 2,000.
    seed : int, default 0
        The seed of the placebos.
    progress : bool, default True
        Whether to show a progress bar.
    probability : float, default 0.95
        The confidence level. A change is clear if its p-value is at most 1 - `probability`.

    Returns
    -------
    xarray.Dataset
        The variables of `links`, own terms included, in which every coefficient is that of `after`
        minus that of `before`. `coefficient_before` and `coefficient_after`, over (target,
        source), are the periods' own, and `variance_share` is for the whole record. The attribute
        `note` says what may be claimed.

    Raises
    ------
    InputError
        If the periods overlap or are too short, or for the reasons of `links`.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12)[["AOD"]])
    >>> periods = {"before": ("1988-01", "1991-05"), "after": ("1991-07", "1994-12")}
    >>> change = stdm.link_changes(y, **periods, progress=False)
    >>> bool(change.coefficient.sel(target="AOD", source="AOD") > 0)
    True
    """
    data = _checked(y, placebos, seed, progress, probability)
    periods = {"before": before, "after": after}
    inside = {name: in_period(name, period, data.months) for name, period in periods.items()}
    if (inside["before"] & inside["after"]).any():
        raise InputError("before and after overlap. Give two periods with no month in common.")
    for name, is_inside in inside.items():
        _require_months(data, is_inside, MIN_PERIOD_MONTHS, f"period {name}")
    regression, rng = SiteRegression(data), np.random.default_rng(seed)
    first, second = (np.flatnonzero(mask[:-1] & mask[1:]) for mask in inside.values())

    def t_statistics(values: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's change over its standard error, and 1 over that: both (M, M, N + 1)."""
        earlier, later = (regression.estimates(values, order[months]) for months in (first, second))
        slopes = np.nan_to_num((earlier.variance + later.variance) ** -0.5)
        return np.nan_to_num(later.by_site - earlier.by_site) * slopes, slopes

    # Random phases keep slow cycles, but lose the seasons and rare events. Dealing the months out
    # afresh among the years keeps those.
    order, n_second = np.arange(len(data.y) - 1), min(placebos, N_SECOND_PLACEBOS)
    real, slopes = t_statistics(regression.y, order)
    scores = np.empty((1 + placebos + n_second, *real.shape), np.float32)
    scores[0], spectrum = real, np.fft.rfft(regression.y, axis=1)
    for row in progress_bar(range(1, len(scores)), unit="placebo", show=progress):
        if row <= placebos:
            scores[row] = t_statistics(placebo.scrambled(spectrum, len(data.y), rng, 1), order)[0]
        else:
            scores[row] = t_statistics(regression.y, placebo.shuffled_months(len(order), rng))[0]

    tests, is_real = {}, np.arange(1 + placebos)[:, None] == 0
    for link in np.ndindex(real.shape[:2]):
        main, other = np.split(np.moveaxis(scores, 0, 2)[link].astype(float), [1 + placebos])
        tests[link] = pooled_test(regression, main, is_real * slopes[link], other, probability)

    earlier, later = (_summary(data, regression, months) for months in (first, second))
    result = {name: later[name] - earlier[name] for name in later} | _labelled(data, tests)
    result |= {"coefficient_before": earlier["coefficient"]}
    result |= {"coefficient_after": later["coefficient"]}
    change = _described(result, data, regression, placebos, probability)
    change.attrs |= {name: span_label(data.months[mask]) for name, mask in inside.items()}
    return change.assign_attrs(note=_note(change, "change", _CHANGE_CAVEAT))


def _checked(
    y: xr.Dataset, placebos: int, seed: int, progress: bool, probability: float
) -> SiteData:
    """Refuse bad arguments and data that are too large or too short, and stack the fields."""
    placebo.require_enough_placebos(placebos, probability)
    whole_number("seed", seed, 0)
    true_or_false("progress", progress)
    data = SiteData.of(y)
    _, n_fields, n_sites = data.y.shape
    if n_fields > MAX_FIELDS or n_sites > MAX_CELLS:
        raise InputError(
            f"The limits are {MAX_FIELDS} fields and {MAX_CELLS} sites, and these data have "
            f"{n_fields} and {n_sites}. Select fewer, or coarsen a grid with stdm.coarsen."
        )
    _require_months(data, slice(None), MIN_MONTHS, "record")
    left, whole = (np.nansum(v**2, axis=(0, 2)) for v in (departures(data.y, data.months), data.y))
    for name, variation, total in zip(data.fields, left, whole, strict=True):
        if variation == 0:
            raise InputError(f"{name!r} does not vary from year to year. Leave it out.")
        if variation < MIN_ANOMALY_SHARE * total:
            advice = "The test is made for standardised anomalies, so call stdm.anomalies first."
            warn(f"{name!r} is mostly its mean, seasons or trend. {advice}")
    return data


def _require_months(data: SiteData, months: Any, needed: int, name: str) -> None:
    """Refuse a field that has data in too few of the selected `months`."""
    counts = np.isfinite(data.y[months]).any(axis=2).sum(axis=0)
    if counts.min() < needed:
        raise InputError(
            f"The {name} is too short to judge against placebos: {data.fields[counts.argmin()]!r} "
            f"has data in {counts.min()} months, and needs {needed}. Give a longer {name}, with "
            "all of its seasons."
        )


def _summary(
    data: SiteData, regression: SiteRegression, months: np.ndarray
) -> dict[str, xr.DataArray]:
    """The coefficients for the pairs that start in `months`: pooled, by scale and by site."""
    blocks = {"target": data.fields, "source": data.fields}
    whole = regression.estimates(regression.y, months)
    of_means, finer = whole.by_site[..., -1], regression.bands[1:]
    by_scale = np.dstack([of_means, *(regression.estimates(band, months).pooled for band in finer)])
    return {
        "coefficient": xr.DataArray(whole.pooled, blocks).fillna(of_means),
        "coefficient_by_scale": xr.DataArray(by_scale, blocks | {"scale": list(SCALES)}),
        "coefficient_map": data.sites.labelled(whole.by_site[..., :-1], **blocks),
    }


def _labelled(data: SiteData, tests: dict[Any, dict[str, Any]]) -> dict[str, xr.DataArray]:
    """Gather the results of `pooled_test`, by (target, source), into labelled arrays."""
    blocks, arrays = {"target": data.fields, "source": data.fields}, {}
    for name, example in next(iter(tests.values())).items():
        blank = False if name == "is_clear" else np.nan
        values = np.full((len(data.fields), len(data.fields), *np.shape(example)), blank)
        for link, test in tests.items():
            values[link] = test[name]
        label = data.sites.labelled if values.ndim == 3 else lambda v, **axes: xr.DataArray(v, axes)
        arrays[name] = label(values, **blocks)
    return arrays


def _described(
    variables: dict[str, xr.DataArray],
    data: SiteData,
    regression: SiteRegression,
    placebos: int,
    probability: float,
) -> xr.Dataset:
    """Make the result's Dataset, with the scales' sizes and shares, units, period and level."""
    result = xr.Dataset(variables)
    for name, variable in result.items():
        variable.attrs["long_name"] = _LONG_NAMES.get(str(name), str(name).replace("_", " "))
        variable.attrs |= {"units": "1"} if name in ("p_value", "direction", "is_clear") else UNITS
    squares = np.array([band**2 * regression.observed for band in regression.bands])
    variances = regression.area @ squares[:, :-1].sum(axis=2)  # (scale, M)
    result["variance_share"] = ("scale", "source"), variances / variances.sum(axis=0)
    result["variance_share"] = result.variance_share.T.assign_attrs(units="1")
    # A field such as a repeated index has only rounding error at the finer scales.
    result["coefficient_by_scale"] = result.coefficient_by_scale.where(result.variance_share > 1e-9)
    widths = [np.inf, *EARTH_RADIUS * regression.widths[::-1], 0]
    meaning = {"long_name": "sd of the Gaussian smoother that keeps this scale", "units": "km"}
    result.coords["width"] = "scale", widths, meaning
    result.attrs = {"period": span_label(data.months), "placebos": placebos}
    return data.with_synthetic_flag(result.assign_attrs(probability=probability))


_LINK_CAVEAT = (
    "A clear link means that the source's last month helps to predict the target. That is not "
    "proof of cause: a driver that is not among the fields can have the same result."
)
_CHANGE_CAVEAT = (
    "A clear change means that the regression differs between the periods. It does not say why: "
    "persistence also rises if a long-lived pattern grows. Claim a change in a cross term only if "
    "stdm.links finds that link, since a link in the other direction can cause one."
)


def _note(result: xr.Dataset, noun: str, caveat: str) -> str:
    """Say which links or changes are clear, what could be missed, and what may be claimed."""
    names, p_values = link_names(result.target.values.tolist()), result.p_value.values
    level, is_tested = 1 - result.probability, ~np.isnan(p_values)
    is_clear = p_values <= level + 1e-9

    def listing(chosen: np.ndarray, detail: Callable[[Any], str]) -> str:
        blocks = zip(*np.nonzero(chosen), strict=True)
        return ", ".join(f"{names[block].replace('<-', '←')} ({detail(block)})" for block in blocks)

    def size(block: Any) -> str:
        detectable = result.detectable.values[block]
        return f"{detectable:.2g}" if np.isfinite(detectable) else "any size"

    signs = np.where(result.direction > 0, "positive", "negative")
    clear = listing(is_clear, lambda block: f"{signs[block]}, p = {p_values[block]:.2g}")
    found = f"Clear against {result.placebos} placebos, as target ← source: {clear}."
    notes = [found if clear else f"No {noun} is clear."]
    if unclear := listing(is_tested & ~is_clear, size):
        notes.append(f"These are unclear, but could be local or below the size shown: {unclear}.")
    if untested := listing(~is_tested & ~np.eye(len(names), dtype=bool), lambda _: "no p-value"):
        notes.append(f"Too few months in a row have data to test {untested}.")
    if clear:
        notes.append(
            f"{caveat} Each of the {is_tested.sum()} tests has about a {level:.1%} chance of a "
            "false alarm.".replace(".0%", "%")
        )
    return " ".join(notes)
