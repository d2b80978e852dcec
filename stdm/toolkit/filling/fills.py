"""Filling the gaps in fields, in their own units."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from stdm.data.distances import MAX_CELLS
from stdm.data.grids import coarsen, interpolate
from stdm.data.layout import checked_fields, on_all_sites, stack_fields, synthetic_flag
from stdm.data.months import month_numbers
from stdm.data.regions import region_of
from stdm.data.seasons import anomalies, climatology
from stdm.data.sites import SiteData, by_site
from stdm.errors import InputError, instance, true_or_false, whole_number, within_memory
from stdm.fitting import memory
from stdm.fitting.api import fit_many
from stdm.fitting.job import FILL_CHAINS
from stdm.models import Model
from stdm.models.summaries import tail_probabilities
from stdm.toolkit.climate.predictor import joint_draws, predictors_with_help
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.filling.bounds import Gaps, Limits, limits_of
from stdm.toolkit.filling.export import LABELS, with_axes_described
from stdm.toolkit.filling.other_sites import outside_fields, outside_predictors
from stdm.toolkit.filling.station_maps import MIN_MEMBERS, empty_map, mapped
from stdm.toolkit.plain_methods import monthly_means
from stdm.version import __version__

MAX_MEMBERS, MEMBERS_MEMORY_SHARE = 10_000, 0.5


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
    """mean, sd, lower and upper over time, field and the sites, in the units of `fields`.

    NaN marks a gap, and so does a skipped month. Observed values come back unchanged, with sd 0.
    The coordinate `gain` is the share of each field's error that the other fields removed.

    model         `Model.climate().for_region(fields)`, unless given. Another
                  one is fitted to `stdm.anomalies`.
    members       adds `members`, over (member, time, field, ...): whole records, drawn jointly
    bounds        such as {"rain": (0, None)}. None gives a floor of zero to fields that are never
                  negative and come near it, with a note; {} bounds nothing
    onto          a grid. The result is then a map of anomalies from the record's monthly means,
                  on its lat and lon, and NaN where no station says anything
    using         fields on other stations or grids that may help, or a list of such Datasets
    everywhere    also fill the cells that are never observed, such as land in an ocean field
    fit_options   for `stdm.fit`; warmup and draws are 20 and 50 unless given
    """
    fields = on_all_sites(checked_fields(fields))
    members = whole_number("members", members, 0, MAX_MEMBERS)
    true_or_false("everywhere", everywhere)
    tail_probabilities(probability)
    data, limits = SiteData(stack_fields(fields)), limits_of(fields, bounds)
    outsiders, options, drawn = outside_fields(using, data), FILL_CHAINS | fit_options, members
    if any(map(synthetic_flag, outsiders)):
        data.observed.attrs["synthetic"] = 1
    if onto is not None:
        grid = empty_map(onto, fields, members, everywhere)
        grid_data, drawn = SiteData(stack_fields(grid)), max(members, MIN_MEMBERS)
        _require_room(grid_data, members, everywhere=True)
    _require_room(data, drawn, everywhere)
    pairs = zip(fields.items(), limits, strict=True)
    normal = fields.copy(data={name: own.to_normal(field.values) for (name, field), own in pairs})
    with within_memory("Ask for fewer members, fields or years."):
        if model is None and not everywhere and _is_a_fine_region(fields):
            found = _through_a_coarser_grid(normal, drawn, options | {"using": outsiders})
        else:
            found = _by_a_model(normal, model, drawn, everywhere, outsiders, options)
        filled = _described(fields, data, found, limits, probability)
        if onto is None:
            return filled
        rng = np.random.default_rng([2, options.get("seed", 0)])
        found = [mapped(filled.sel(field=name), grid_data.sites, members, rng) for name in fields]
        return data.with_synthetic_flag(
            _described(grid, grid_data, found, [Limits()] * len(grid), probability)
        )


def _require_room(data: SiteData, members: int, everywhere: bool) -> None:
    is_missing = np.isnan(data.y)
    never_seen = is_missing.all(axis=0)
    if members and everywhere and (most := never_seen.sum(axis=1).max()) > MAX_CELLS:
        raise InputError(
            f"Members take at most {MAX_CELLS} cells that are never observed, and a field has "
            f"{most}. Drop everywhere, or use a coarser grid."
        )
    # The result, a field of it again on its way to a file, and the working copies of its gaps.
    gaps = (is_missing & (everywhere | ~never_seen)).sum()
    each = 8 * (data.y.size + data.y[:, 0].size + 4 * gaps)
    if members > (most := int(MEMBERS_MEMORY_SHARE * memory.memory_limit() / each)):
        raise InputError(
            f"{members} members need about {members * each / 1e9:.1f} GB of memory, and may take "
            f"half of the machine's {memory.memory_limit() / 1e9:.1f} GB. Ask for at most {most}, "
            "or fill fewer fields or years."
        )


def _by_a_model(
    fields: xr.Dataset,
    model: Model | None,
    members: int,
    everywhere: bool,
    outsiders: list[xr.Dataset],
    options: dict[str, Any],
) -> list[Gaps]:
    if model is None:
        # Cells that are never observed count towards the region if they are to be filled.
        model = Model.climate().zoomed(fields.fillna(0) if everywhere else fields)
    standardise = instance("model", model, Model).family.needs_anomalies
    if options.get("keep_states") == 0:
        raise InputError("A fill predicts from the states. Set keep_states above 0.")
    if outsiders and not model.is_climate:
        raise InputError("Only Model.climate() takes fields from other sites. Drop model or using.")
    if everywhere and standardise:
        raise InputError(
            "A cell that is never observed has no climatology to standardise with. Use "
            "Model.climate(), or drop everywhere."
        )
    data = SiteData(stack_fields(fields))
    given: Any = anomalies(fields) if standardise else data
    (fitted,) = fit_many([given], model, **options)
    predictors: Sequence[Any] = fitted.predictors
    if isinstance(fitted.model, ClimateModel) and outsiders:
        helpers = outside_predictors(outsiders, options)
        predictors = predictors_with_help(fitted.model, fitted, helpers)

    chosen = np.isnan(data.y) & (everywhere | ~np.isnan(data.y).all(axis=0))
    steps, is_shown = len(data.fields) + bool(members), options.get("progress", True) is True
    with tqdm(desc="Filling", total=steps, unit="step", disable=not is_shown) as bar:
        found = []
        for predictor, gaps in zip(predictors, chosen.swapaxes(0, 1), strict=True):
            mean, sd, gain = np.empty(0), np.empty(0), np.nan
            if gaps.any():
                mean, sd = predictor.moments(data.sites.points, gaps)
                gain = predictor.gain if model.is_climate else np.nan
            found.append(Gaps(gaps, mean, sd, np.empty((len(mean), 0)), gain))
            bar.update()
        if members:
            rng = np.random.default_rng(fitted.settings["seed"])
            if model.is_climate:
                drawn = joint_draws(predictors, chosen, members, rng)
            else:  # the fields are tied together by taking the same draws of the states
                drawn = [
                    predictor.draws(data.sites.points, gaps, rng, members)
                    if gaps.any()
                    else np.empty((0, members))
                    for predictor, gaps in zip(predictors, chosen.swapaxes(0, 1), strict=True)
                ]
            found = [one._replace(members=draws) for one, draws in zip(found, drawn, strict=True)]
            bar.update()
    if standardise:
        found = [
            _in_own_units(one, fields[[name]]) for name, one in zip(fields, found, strict=True)
        ]
    return found


def _is_a_fine_region(fields: xr.Dataset) -> bool:
    cells = max(field.notnull().any("time").sum() for field in fields.values())
    return bool(cells > MAX_CELLS) and "lon" in fields.dims and region_of(fields) is not None


def _through_a_coarser_grid(
    fields: xr.Dataset, members: int, options: dict[str, Any]
) -> list[Gaps]:
    """The broad anomalies come from a coarse fill. The finer detail only widens the intervals."""
    data = SiteData(stack_fields(fields))
    means = {n: monthly_means(by_site(f), data.sites).reshape(f.shape) for n, f in fields.items()}
    # Averaged apart, so that a gap on high ground does not pass for a warm month.
    usual = fields.copy(data=means).where(fields.notnull().any("time"))
    with warnings.catch_warnings():  # what is dropped on the way is filled, and no value is lost
        warnings.filterwarnings("ignore", ".*coarse values have under")
        broad_fields = coarsen(fields - usual) + coarsen(usual)
    # Everywhere, for a coast's slivers.
    coarse = fill(broad_fields, members=members, bounds={}, everywhere=True, **options)
    warnings.warn(
        f"This region has over {MAX_CELLS} cells, so it was filled on "
        f"{coarse.sizes['lat']} x {coarse.sizes['lon']} cells, and interpolated back.",
        stacklevel=3,
    )
    axes = xr.Variable("x", fields.lon.values), xr.Variable("y", fields.lat.values)

    def refined(part: xr.DataArray) -> np.ndarray:
        return by_site(interpolate(part, *axes).transpose("time", "y", "x"))

    found, rng = [], np.random.default_rng([1, options.get("seed", 0)])
    for name, y in zip(fields, data.y.swapaxes(0, 1), strict=True):
        gaps, own = np.isnan(y) & ~np.isnan(y).all(axis=0), coarse.sel(field=name)
        broad = refined(own["mean"])
        guess = broad + monthly_means(y - broad, data.sites)
        # A mean of n years hides 1 / n of the detail's variance, and errs by as much.
        years = (np.isfinite(y).sum(axis=0) / 12).clip(min=2)
        detail = monthly_means((y - guess) ** 2, data.sites)[:12].mean(axis=0)
        detail = np.broadcast_to(detail * (years + 1) / (years - 1), y.shape)[gaps]
        drawn = np.sqrt(detail[:, None]) * rng.standard_normal((len(detail), members))
        for member in range(members):
            drawn[:, member] += (guess + refined(own.members[member]) - broad)[gaps]
        sd = np.sqrt(refined(own.sd)[gaps] ** 2 + detail)
        found.append(Gaps(gaps, guess[gaps], sd, drawn, own.gain.item()))
    return found


def _in_own_units(found: Gaps, field: xr.Dataset) -> Gaps:
    """By the climatology's mean and sd, with stand-ins where a calendar month has none."""
    (values,), month = field.values(), month_numbers(field.time) % 12
    mean, sd = (statistic[values.name] for statistic in climatology(field))
    sd = sd.fillna(sd.mean("month")).fillna(sd.mean())
    # A month that a cell never saw could lie anywhere in the cell's seasonal cycle.
    sd = sd.where(mean.notnull(), np.hypot(sd, mean.std("month")))
    usual, unit = (
        by_site(part)[month][found.where] for part in (mean.fillna(mean.mean("month")), sd)
    )
    drawn = usual[:, None] + unit[:, None] * found.members
    return found._replace(mean=usual + unit * found.mean, sd=unit * found.sd, members=drawn)


def _described(
    fields: xr.Dataset, data: SiteData, found: list[Gaps], limits: list[Limits], probability: float
) -> xr.Dataset:
    """The fields differ in units and much else, so those are labels along `field`."""
    values = np.repeat(data.y[None], 4 + found[0].members.shape[1], axis=0)
    values[1] = 0 * np.abs(data.y)
    for index, (gaps, own) in enumerate(zip(found, limits, strict=True)):
        values[:4, :, index][:, gaps.where] = own.described(gaps.mean, gaps.sd, probability)
        values[4:, :, index][:, gaps.where] = own.from_normal(gaps.members).T

    axes = {"time": fields.time.values, "field": list(fields)}
    titles = {
        "mean": "Observed value, or predictive mean in a gap",
        "sd": "Predictive standard deviation, 0 where observed",
        "lower": f"Lower bound of the {100 * probability:g}% interval",
        "upper": f"Upper bound of the {100 * probability:g}% interval",
    }
    result = xr.Dataset(attrs={"title": "Gap-filled fields", "source": f"stdm {__version__}"})
    for name, part in zip(titles, values, strict=False):
        result[name] = data.sites.labelled(part, **axes)
    if count := len(values) - 4:
        result["members"] = data.sites.labelled(values[4:], member=np.arange(count), **axes)
    titles["members"] = "Whole records, drawn jointly"
    labels: dict[str, list] = {
        label: [str(field.attrs.get(attribute, "")) for field in fields.values()]
        for attribute, label in LABELS.items()
    }
    labels["floor"], labels["ceiling"], _ = map(list, zip(*limits, strict=True))
    labels["gain"] = [gaps.gain for gaps in found]
    units = set(labels["units"])
    shared = {"units": min(units)} if len(units) == 1 and "" not in units else {}
    for name in map(str, result):
        result[name].attrs = {"long_name": titles[name]} | shared
    result = result.assign_coords({name: ("field", along) for name, along in labels.items()})
    return data.with_synthetic_flag(with_axes_described(result))
