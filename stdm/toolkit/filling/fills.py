"""`fill`: fill the gaps in fields, in their own units.

Each field is transformed to be roughly normal (`bounds.py`). A model is fitted and predicts the
gaps, and the predictions are transformed back and labelled. A *member* is one joint draw of all the
gaps. Shapes: T months, M fields and N sites.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.grids import coarsen, interpolate
from stdm.data.layout import broadcast_zonal, checked_fields, stack_fields, synthetic_flag
from stdm.data.months import month_numbers
from stdm.data.regions import MAX_CELLS, region_of
from stdm.data.seasons import anomalies, climatology, warn_of_wild_values
from stdm.data.sites import SiteData, by_site
from stdm.errors import InputError, instance, true_or_false, warn, whole_number, within_memory
from stdm.fitting import memory
from stdm.fitting.api import fit_many
from stdm.fitting.job import FILL_CHAINS
from stdm.models import Model
from stdm.models.summaries import tail_probabilities
from stdm.progress import progress_bar
from stdm.toolkit.climate.filling.reconstruction import keep_constants
from stdm.toolkit.climate.predictor import joint_draws, with_auxiliary_fields
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.filling.bounds import Bounds, FieldFill, bounds_of
from stdm.toolkit.filling.export import LABELS, with_axes_described
from stdm.toolkit.filling.other_sites import auxiliary_fields, auxiliary_predictors
from stdm.toolkit.filling.station_maps import MIN_MEMBERS, empty_map, krige_to_grid
from stdm.toolkit.plain_methods import monthly_means
from stdm.version import __version__

MAX_MEMBERS = 10_000
MEMBERS_MEMORY_SHARE = 0.5  # the share of the machine's memory that members may take


def fill(
    fields: xr.Dataset,
    model: Model | None = None,
    *,
    members: int = 0,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    onto: xr.Dataset | xr.DataArray | None = None,
    using: xr.Dataset | Sequence[xr.Dataset] | None = None,
    everywhere: bool = False,
    probability: float = 0.95,
    **fit_options: Any,
) -> xr.Dataset:
    """Fill the gaps in monthly fields, with an interval for each filled value.

    A model is fitted, and each gap gets a normal predictive distribution, cut off at any bounds.
    With the climate model, its width is calibrated on a rehearsal: observed values are hidden in
    the pattern of the real gaps, and filled.

    Parameters
    ----------
    fields : xarray.Dataset
        Grids, stations or zonal means, in their own units: do not standardise them. NaN marks a
        gap, and so does a skipped month. Fields that are given together inform each other's fills.
    model : Model, optional
        By default, `Model.climate().for_region(fields)`. Any model but the climate model is fitted
        to `stdm.anomalies(fields)`.
    members : int, default 0
        The number of whole records to draw, jointly over space, time and fields. `area_mean` needs
        them, and 100 are enough for a 95% interval. With the climate model, two fields' errors are
        made to correlate only where both are missing at the same site in the same month.
    bounds : dict of str to (float or None, float or None), optional
        The lowest and highest possible value of each named field, such as {"rain": (0, None)}. By
        default, a field that is never negative and comes within 4 sds (of its anomalies) of zero
        gets a floor of zero, with a warning. An empty dict bounds nothing. If over a quarter of the
        values are within 1 sd of the floor, the square root of the height above it is modelled.
    onto : xarray.Dataset or xarray.DataArray, optional
        A grid to map stations onto. The result is then on its `lat` and `lon`, and holds anomalies
        from the record's monthly means, by kriging. A cell without a station is NaN if the stations
        say little of it, as when they explain under a tenth of its spatially correlated variance.
        Each field needs stations at five places or more.
    using : xarray.Dataset or list of xarray.Dataset, optional
        Auxiliary fields on other stations or grids, which may inform a climate model's fill. Their
        time axes must share 36 months with that of `fields`. The nearest 5,000 sites are used.
        One that seems to be made from the observations in `fields` is left out, with a warning.
    everywhere : bool, default False
        Whether to fill the cells that are never observed too, such as land in an ocean field.
    probability : float, default 0.95
        The probability of the intervals.
    **fit_options : dict
        Passed to `stdm.fit`, except that `warmup` and `draws` default to 20 and 50.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` over (time, field) and the sites' dimensions, in the units
        of `fields`. Observed values come back unchanged, with sd 0. If asked for, `members` is over
        (member, time, field, ...). Among the coordinates along `field`, `floor` and `ceiling` are
        the bounds. `gain` is the share of the rehearsal's root mean squared error that the other
        fields removed, or NaN if there was no rehearsal.

    Raises
    ------
    InputError
        If the record is under three years long, or the sites, gaps or members are too many.

    Warns
    -----
    UserWarning
        If a regional grid has over 5,000 observed cells. With the default model, and without
        `everywhere`, it is then filled on a coarser grid and interpolated back. Also if no cell of
        `onto` is near enough to a station to get a value.

    See Also
    --------
    area_mean : Average a fill over an area, with an interval.
    by_field : Arrange a fill for saving to netCDF.
    score_gaps : Test the fill on values that you hide.

    Examples
    --------
    >>> import stdm
    >>> whole = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> fields = whole.where(~stdm.gap_mask(whole, "months"))
    >>> filled = stdm.fill(fields, chains=1, warmup=2, draws=5, progress=False)
    >>> filled["mean"].dims
    ('time', 'field', 'lat', 'lon')
    >>> int(filled["mean"].isnull().sum())
    0
    """
    warn_of_wild_values(fields)  # before any transformation disguises them
    fields = broadcast_zonal(checked_fields(fields))
    members = n_drawn = whole_number("members", members, 0, MAX_MEMBERS)
    true_or_false("everywhere", everywhere)
    tail_probabilities(probability)  # only to check it
    data, limits = SiteData(stack_fields(fields)), bounds_of(fields, bounds)
    auxiliary, options = auxiliary_fields(using, data), FILL_CHAINS | fit_options
    if any(map(synthetic_flag, auxiliary)):
        data.observed.attrs["synthetic"] = 1
    if onto is not None:
        grid = empty_map(onto, fields, members, everywhere)
        grid_data, n_drawn = SiteData(stack_fields(grid)), max(members, MIN_MEMBERS)
        _require_memory(grid_data, members, everywhere=True)
    _require_memory(data, n_drawn, everywhere, 0 if onto is None else len(grid_data.sites.lat))
    transformed = {name: limits[name].to_normal(field.values) for name, field in fields.items()}
    normal = fields.copy(data=transformed)
    with within_memory("Ask for fewer members, fields or years."):
        if model is None and not everywhere and _is_fine_regional_grid(fields):
            fills = _fill_via_coarser_grid(normal, n_drawn, options | {"using": auxiliary})
        else:
            fills = _fill_by_model(normal, model, n_drawn, everywhere, auxiliary, options)
        filled = _as_dataset(fields, data, fills, list(limits.values()), probability)
        if onto is None:
            return filled
        rng = np.random.default_rng([2, options.get("seed", 0)])
        maps = [krige_to_grid(filled.sel(field=f), grid_data.sites, members, rng) for f in fields]
        mapped = _as_dataset(grid, grid_data, maps, [Bounds()] * len(grid), probability)
        return data.with_synthetic_flag(mapped)


def _require_memory(data: SiteData, members: int, everywhere: bool, mapped: int = 0) -> None:
    """Refuse members that would need too much memory, or cover too many unobserved cells.

    `mapped` counts the cells of `onto`. A map draws MIN_MEMBERS for its sd, even if none is wanted.
    """
    is_missing = np.isnan(data.y)
    never_observed = is_missing.all(axis=0)
    if members and everywhere and (n_cells := never_observed.sum(axis=1).max()) > MAX_CELLS:
        raise InputError(
            f"Members take at most {MAX_CELLS} cells that are never observed, and a field has "
            f"{n_cells}. Drop everywhere, or use a coarser grid."
        )
    # A member is held in the result, one field of it again while a file is written, and its gaps
    # in four working copies. Its map of one field is held twice.
    n_gaps = (is_missing & (everywhere | ~never_observed)).sum()
    bytes_each = 8 * (data.y.size + data.y[:, 0].size + 4 * n_gaps + 2 * len(data.y) * mapped)
    if members > (limit := int(MEMBERS_MEMORY_SHARE * memory.memory_limit() / bytes_each)):
        cause, remedy = f"{members} members need", f"Ask for at most {limit}"
        if mapped and limit < MIN_MEMBERS:
            cause, remedy = f"A map of {mapped:,} cells needs", "Give fewer cells and stations"
        raise InputError(
            f"{cause} about {members * bytes_each / 1e9:.1f} GB of memory, and may take half of "
            f"the machine's {memory.memory_limit() / 1e9:.1f} GB. {remedy}, or fill fewer years."
        )


def _fill_by_model(
    fields: xr.Dataset,
    model: Model | None,
    members: int,
    everywhere: bool,
    auxiliary: list[xr.Dataset],
    options: dict[str, Any],
) -> list[FieldFill]:
    """Fit the model, and predict each field's gaps in the units of `fields`."""
    if model is None:
        # Cells that are never observed count towards the region if they are to be filled.
        model = Model.climate().zoomed(fields.fillna(0) if everywhere else fields)
    standardise = instance("model", model, Model).family.needs_anomalies
    if options.get("keep_states") == 0:
        raise InputError("A fill predicts from the states. Set keep_states above 0.")
    if auxiliary and not model.is_climate:
        raise InputError("Only Model.climate() takes fields from other sites. Drop model or using.")
    if everywhere and standardise:
        raise InputError(
            "A cell that is never observed has no climatology to standardise with. Use "
            "Model.climate(), or drop everywhere."
        )
    data = SiteData(stack_fields(fields))
    training: Any = anomalies(fields) if standardise else data
    (fit,) = fit_many([training], model, **options)
    predictors: Sequence[Any] = fit.predictors
    if isinstance(fit.model, ClimateModel) and auxiliary:
        predictors = with_auxiliary_fields(fit.model, fit, auxiliary_predictors(auxiliary, options))

    to_fill = np.isnan(data.y) & (everywhere | ~np.isnan(data.y).all(axis=0))  # (T, M, N)
    steps, show_bar = len(data.fields) + bool(members), options.get("progress", True) is True
    with progress_bar(desc="Filling", total=steps, unit="step", show=show_bar) as bar:
        fills = []
        for predictor, gaps in zip(predictors, to_fill.swapaxes(0, 1), strict=True):
            mean, sd, gain = np.empty(0), np.empty(0), np.nan
            if gaps.any():
                mean, sd = predictor.moments(data.sites.points, gaps)
                gain = predictor.filled.gain if model.is_climate else np.nan
            fills.append(FieldFill(gaps, mean, sd, np.empty((len(mean), members)), gain))
            bar.update()
        if members:
            rng = np.random.default_rng(fit.settings["seed"])
            if model.is_climate:
                for field, draws in enumerate(joint_draws(predictors, to_fill, members, rng)):
                    fills[field].members = draws
            else:  # the fields are tied together by taking the same draws of the states
                for predictor, field_fill in zip(predictors, fills, strict=True):
                    if (gaps := field_fill.gaps).any():
                        field_fill.members = predictor.draws(data.sites.points, gaps, rng, members)
            bar.update()
    if standardise:
        for name, field_fill in zip(fields, fills, strict=True):
            _undo_standardising(field_fill, fields[[name]])
    return fills


def _undo_standardising(field_fill: FieldFill, field: xr.Dataset) -> None:
    """Convert a fill of standardised anomalies to the units of the one `field`, in place.

    Where a cell's calendar month has no mean or sd, that of its other months stands in.
    """
    (values,), month = field.values(), month_numbers(field.time) % 12
    mean, sd = (statistic[values.name] for statistic in climatology(field))
    sd = sd.fillna(sd.mean("month")).fillna(sd.mean())
    # A calendar month that a cell never observed could lie anywhere in the cell's seasonal cycle.
    sd = sd.where(mean.notnull(), np.hypot(sd, mean.std("month")))
    centre = by_site(mean.fillna(mean.mean("month")))[month][field_fill.gaps]
    scale = by_site(sd)[month][field_fill.gaps]
    field_fill.mean, field_fill.sd = centre + scale * field_fill.mean, scale * field_fill.sd
    field_fill.members = centre[:, None] + scale[:, None] * field_fill.members


def _is_fine_regional_grid(fields: xr.Dataset) -> bool:
    """Whether the fields lie on a regional grid with more observed cells than the model takes."""
    n_cells = max(field.notnull().any("time").sum() for field in fields.values())
    return bool(n_cells > MAX_CELLS) and "lon" in fields.dims and region_of(fields) is not None


def _fill_via_coarser_grid(fields: xr.Dataset, members: int, options: dict) -> list[FieldFill]:
    """Fill a fine regional grid by filling a coarser one and interpolating back.

    Each fine cell keeps its own climatology. The small-scale variation that the coarse grid misses
    is not predicted: it is taken as independent noise, which widens the intervals.
    """
    data = SiteData(stack_fields(fields))
    means = {n: monthly_means(by_site(f), data.sites).reshape(f.shape) for n, f in fields.items()}
    # The climatology and the anomalies are coarsened separately, so that a gap on high, cold ground
    # does not pass for a warm month.
    seasonal = fields.copy(data=means).where(fields.notnull().any("time"))
    with warnings.catch_warnings():  # coarse cells with too little data are filled, not lost
        warnings.filterwarnings("ignore", ".*coarse values have under")
        coarse_fields = coarsen(fields - seasonal) + coarsen(seasonal)
    # Fill everywhere, since a fine cell on a coast may lie in a coarse cell that has no data.
    coarse = fill(coarse_fields, members=members, bounds={}, everywhere=True, **options)
    warn(
        f"This region has over {MAX_CELLS} cells, so it was filled on "
        f"{coarse.sizes['lat']} x {coarse.sizes['lon']} cells, and interpolated back."
    )
    axes = xr.Variable("x", fields.lon.values), xr.Variable("y", fields.lat.values)

    def on_fine_grid(coarse_values: xr.DataArray) -> np.ndarray:
        return by_site(interpolate(coarse_values, *axes).transpose("time", "y", "x"))

    fills, rng = [], np.random.default_rng([1, options.get("seed", 0)])
    for name, y in zip(fields, data.y.swapaxes(0, 1), strict=True):
        gaps, coarse_fill = np.isnan(y) & ~np.isnan(y).all(axis=0), coarse.sel(field=name)
        smooth = on_fine_grid(coarse_fill["mean"])
        mean = smooth + monthly_means(y - smooth, data.sites)
        # Residuals from a mean of n years understate the noise's variance by a share 1 / n, and
        # that mean's own error adds as much again.
        years = (np.isfinite(y).sum(axis=0) / 12).clip(min=2)
        variance = monthly_means((y - mean) ** 2, data.sites)[:12].mean(axis=0)
        variance = np.broadcast_to(variance * (years + 1) / (years - 1), y.shape)[gaps]
        draws = np.sqrt(variance[:, None]) * rng.standard_normal((len(variance), members))
        for member in range(members):
            draws[:, member] += (mean + on_fine_grid(coarse_fill.members[member]) - smooth)[gaps]
        sd = np.sqrt(on_fine_grid(coarse_fill.sd)[gaps] ** 2 + variance)
        fills.append(FieldFill(gaps, mean[gaps], sd, draws, coarse_fill.gain.item()))
    return fills


def _as_dataset(
    fields: xr.Dataset, data: SiteData, fills: list[FieldFill], limits: list, probability: float
) -> xr.Dataset:
    """Assemble the result of `fill` from the observed `data`, and each field's fill and `Bounds`.

    The fields differ in their units, names and bounds, so these become coordinates along `field`.
    """
    n_members = fills[0].members.shape[1]
    # Along the first axis are the mean, sd, lower and upper, and then the members.
    values = np.repeat(data.y[None], 4 + n_members, axis=0)
    values[1] = 0 * np.abs(data.y)  # 0 where observed, and NaN elsewhere
    for index, (field_fill, bounds) in enumerate(zip(fills, limits, strict=True)):
        values[:4, :, index][:, field_fill.gaps] = bounds.summaries(field_fill, probability)
        values[4:, :, index][:, field_fill.gaps] = bounds.from_normal(field_fill.members).T
        # A bound pushes a mean away, which would put rain in a month that never had any.
        mean, sd, lower, upper = values[:4, :, index]
        keep_constants(mean, data.y[:, index], np.array([sd[m::12].max(axis=0) for m in range(12)]))
        lower[:], upper[:] = np.minimum(lower, mean), np.maximum(upper, mean)

    coords: dict[str, list] = {
        label: [str(field.attrs.get(attribute, "")) for field in fields.values()]
        for attribute, label in LABELS.items()
    }
    coords["floor"], coords["ceiling"], _ = map(list, zip(*limits, strict=True))
    coords["gain"] = [field_fill.gain for field_fill in fills]
    first, *others = coords["units"]  # the variables get units only if all the fields agree
    units = {"units": first} if first and set(others) <= {first} else {}

    axes = {"time": fields.time.values, "field": list(fields)}
    titles = {
        "mean": "Observed value, or predictive mean in a gap",
        "sd": "Predictive standard deviation, 0 where observed",
        "lower": f"Lower bound of the {100 * probability:g}% interval",
        "upper": f"Upper bound of the {100 * probability:g}% interval",
    }
    result = xr.Dataset(attrs={"title": "Gap-filled fields", "source": f"stdm {__version__}"})
    for (name, title), statistic in zip(titles.items(), values, strict=False):
        result[name] = data.sites.labelled(statistic, **axes).assign_attrs(long_name=title, **units)
    if n_members:
        result["members"] = data.sites.labelled(values[4:], member=np.arange(n_members), **axes)
        result["members"].attrs = {"long_name": "Whole records, drawn jointly"} | units
    result = result.assign_coords({name: ("field", labels) for name, labels in coords.items()})
    return data.with_synthetic_flag(with_axes_described(result))
