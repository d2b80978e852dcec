"""How often `stdm.links` and `stdm.link_changes` raise false alarms, and what they find.

    python benchmarks/links.py FOLDER [unlinked] [planted] [indirect] [changes] [speed] [merra2]

FOLDER holds ipsl_tas_1850_1929.nc, ersst_24x48_1960_2016.nc, stations/crutem3_1951_1980.nc,
samples/era5_region/, zonal/tau_map_2012-12.nc, indices/ and merra2_aod_t50_1986_1995.nc.

Fields from years that do not overlap cannot be linked. The method was chosen on the climate model
before 1890, sea temperature before 1990, stations in Colorado and other seeds, and before MERRA-2
was tried. The peers are a t test at each site, and tigramite's PCMCI. All parts take 30 minutes.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import combinations, product
from pathlib import Path

import cases
import numpy as np
import xarray as xr
from run import Row, run_on_folder
from scipy import stats
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

import stdm

Pair = tuple[xr.DataArray, xr.DataArray]
MONTHS = xr.date_range("1986-01", periods=120, freq="MS")
PERIODS = {"before": ("1988-01", "1991-05"), "after": ("1991-07", "1994-12")}
FORWARD = {"target": "B", "source": "A"}
N_PATTERNS = 5  # the principal components of each field that PCMCI is given


def decade(fields: xr.Dataset, first_year: int) -> xr.DataArray:
    """Ten years of a Dataset's one field as anomalies, all labelled with the same months."""
    years = fields.sel(time=slice(str(first_year), str(first_year + 9)))
    (field,) = stdm.anomalies(years).values()
    return field.assign_coords(time=MONTHS)


def member(folder: Path, name: str) -> xr.Dataset:
    return stdm.open_fields(folder / "ipsl_tas_1850_1929.nc", member=name)


def climate_model(folder: Path) -> list[Pair]:
    runs, starts = (member(folder, "r1"), member(folder, "r2")), range(1890, 1921, 5)
    years = [(a, b) for a, b in product(starts, starts) if abs(a - b) >= 10]
    return [(decade(runs[0], a), decade(runs[1], b)) for a, b in years]


def sea_temperature(folder: Path) -> list[Pair]:
    sea = stdm.open_fields(folder / "ersst_24x48_1960_2016.nc")
    years = [(a, b) for b in range(1990, 2007, 4) for a in range(1961, b - 9, 5)]
    return [(decade(sea, a), decade(sea, b)) for a, b in years]


def stations(folder: Path) -> list[Pair]:
    network = stdm.open_fields(folder / "stations/crutem3_1951_1980.nc")
    some = network.isel(station=slice(None, None, 8))
    years = [(a, b) for a, b in combinations(range(1951, 1972, 2), 2) if b - a >= 10]
    return [(decade(some, a), decade(some, b)) for a, b in years]


def region(folder: Path) -> list[Pair]:
    """Its twenty years give only two decades, so each of four quarters is a pair of its own."""
    fields = stdm.coarsen(stdm.open_fields(folder / "samples/era5_region"), 24, 16)
    halves = [slice(0, fields.lat.size // 2), slice(fields.lat.size // 2, None)]
    sides = [slice(0, fields.lon.size // 2), slice(fields.lon.size // 2, None)]
    parts = [fields.isel(lat=lat, lon=lon) for lat, lon in product(halves, sides)]
    names = list(product(fields, fields))
    return [(decade(part[[a]], 2005), decade(part[[b]], 2015)) for part in parts for a, b in names]


def zonal_means(folder: Path) -> list[Pair]:
    """Volcanic aerosol, which is smooth and far from Gaussian, beside air temperature."""
    air = member(folder, "r1").mean("lon")
    aerosol = stdm.open_fields(folder / "zonal/tau_map_2012-12.nc", ["tau"]).interp(lat=air.lat)
    years = product(range(1960, 1991, 5), range(1890, 1921, 10))
    return [(decade(aerosol, a), decade(air, b)) for a, b in years]


def synthetic(seed: int, name: str, eruption: bool = False) -> xr.DataArray:
    return decade(stdm.synthetic_fields(seed, 18, 36, eruption=eruption)[[name]], 1986)


def simulations(_: Path) -> list[Pair]:
    return [(synthetic(n, "AOD", n % 2 == 0), synthetic(50 + n, "T50")) for n in range(30)]


def correlated_simulations(_: Path) -> list[Pair]:
    """Two fields whose innovations correlate 0.5, but of which neither predicts the other."""
    pairs = []
    for seed in range(30):
        model, shape = stdm.Model.paper(3), {"months": 120, "n_lat": 18, "n_lon": 36}
        a, b = stdm.simulate(
            model, np.zeros((2, 2, model.size)), 1, 0.1, seed=seed, **shape
        ).values()
        a, b = (field.assign_coords(time=MONTHS) / field.std() for field in (a, b))
        fields = carried(a, 0.8), carried(0.5 * a + 0.75**0.5 * b, 0.4)
        pairs.append(tuple(decade(field.to_dataset(name="y"), 1986) for field in fields))
    return pairs


def carried(forcing: xr.DataArray, persistence: float | np.ndarray) -> xr.DataArray:
    """What a forcing leaves in a field that keeps this share of itself from month to month."""
    values = forcing.values.copy()
    for month in range(1, len(values)):
        values[month] += persistence * values[month - 1]
    return forcing.copy(data=values)


def last_month(field: xr.DataArray) -> xr.DataArray:
    return field.shift(time=1).fillna(0)


def a_box(field: xr.DataArray, seed: int) -> xr.DataArray:
    """True in 72° by 36°, at a random place where most of the cells have data."""
    rng, has_data = np.random.default_rng(seed), field.notnull().any("time")
    while True:
        east = (field.lon - rng.uniform(0, 360)) % 360
        box = (abs(field.lat - rng.uniform(-40, 40)) <= 18) & (east <= 72)
        if has_data.where(box).mean() > 0.7:
            return box & has_data


def links(*fields: xr.DataArray, **options: object) -> xr.Dataset:
    return stdm.links(xr.Dataset(dict(zip("ABC", fields, strict=False))), progress=False, **options)


def by_stdm(source: xr.DataArray, target: xr.DataArray) -> float:
    return links(source, target).p_value.sel(FORWARD).item()


def by_each_site(source: xr.DataArray, target: xr.DataArray, box: object = True) -> float:
    """The least p-value in `box` of the sites' t tests, with a false discovery correction."""
    p_values, counted = [], []
    series = [field.values.reshape(120, -1).T for field in (source, target)]
    for x, y, is_inside in zip(*series, (xr.ones_like(target[0]) * box).values.flat, strict=True):
        rows = np.column_stack([y[1:], x[:-1], y[:-1], np.ones(119), np.arange(119)])
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) >= 30:
            inverse, df = np.linalg.pinv(rows[:, 1:]), len(rows) - 4
            residuals = rows[:, 0] - rows[:, 1:] @ inverse @ rows[:, 0]
            error = np.sqrt(residuals @ residuals / df * inverse[0] @ inverse[0])
            p_values.append(2 * stats.t.sf(abs(inverse[0] @ rows[:, 0]) / error, df))
            counted.append(is_inside > 0)
    return stats.false_discovery_control(p_values)[counted].min()


def by_pcmci(source: xr.DataArray, target: xr.DataArray) -> float:
    """The same for PCMCI's tests a month ahead, between the fields' principal components."""
    components = []
    for field in (source, target):
        weighted = (field * np.cos(np.radians(field.lat)) ** 0.5).fillna(0).values.reshape(120, -1)
        components.append(np.linalg.svd(weighted, full_matrices=False)[0][:, :N_PATTERNS])
    found = PCMCI(DataFrame(np.hstack(components)), ParCorr()).run_pcmci(tau_min=1, tau_max=1)
    p_values = found["p_matrix"][:N_PATTERNS, N_PATTERNS:, 1]
    return stats.false_discovery_control(p_values.ravel()).min()


PEERS = {"each site": by_each_site, "PCMCI": by_pcmci}


def share_clear(test: Callable[..., float], pairs: list[Pair]) -> float:
    return 100 * np.mean([test(*pair) <= 0.05 for pair in pairs])


def both_ways(pairs: list[Pair]) -> list[Pair]:
    return pairs + [pair[::-1] for pair in pairs]


def unlinked(folder: Path) -> Iterator[Row]:
    kinds = climate_model, sea_temperature, stations, region, zonal_means, simulations
    for kind in (*kinds, correlated_simulations):
        pairs = kind(folder)
        p_values = np.array([links(*pair).p_value.values[[0, 1], [1, 0]] for pair in pairs])
        peers = [
            f"{name} {share_clear(test, both_ways(pairs)):.0f}%" for name, test in PEERS.items()
        ]
        label = f"False links, {kind.__name__}, of {p_values.size} ({', '.join(peers)})"
        yield label, 100 * (p_values <= 0.05).mean(), "%", None, 9


def planted(folder: Path) -> Iterator[Row]:
    for kind in (climate_model, sea_temperature):
        pairs, name = both_ways(kind(folder)), kind.__name__
        boxes = [a_box(target, seed) for seed, (_, target) in enumerate(pairs)]
        for shape, sizes in {
            "a box": [0.15 * box for box in boxes],
            "all": [0.05] * len(pairs),
        }.items():
            linked = [
                (a, b + last_month(a) * size) for (a, b), size in zip(pairs, sizes, strict=True)
            ]
            peers = {peer: share_clear(test, linked) for peer, test in PEERS.items()}
            label = ", ".join(f"{peer} {share:.0f}%" for peer, share in peers.items())
            found = share_clear(by_stdm, linked)
            yield f"Found in {shape}, {name} ({label})", found, "%", peers["each site"], None

        boxed = [
            (a, b + last_month(a) * 0.15 * box, box)
            for (a, b), box in zip(pairs, boxes, strict=True)
        ]
        yield (
            f"Each site's test marks the box itself, {name}",
            share_clear(by_each_site, boxed),
            "%",
            None,
            None,
        )

        marked, at_limit = [], []
        for (a, b), box in list(zip(pairs, boxes, strict=True))[::2]:
            is_clear = links(a, b + 0.5 * last_month(a) * box).is_clear.sel(FORWARD)
            outside = ~box & b.notnull().any("time")
            marked.append([100 * is_clear.where(cells).mean() for cells in (box, outside)])
            persistence = ((b * last_month(b)).mean("time") / b.var("time")).fillna(0).values
            size = links(a, b).detectable.sel(FORWARD).item()
            at_limit.append((a, b + carried(size * last_month(a), persistence)))
        inside, outside = np.mean(marked, axis=0)
        yield f"A link of 0.5 in a box, {name}: marked inside", inside, "%", 50, None
        yield f"A link of 0.5 in a box, {name}: marked outside", outside, "%", None, 10
        yield f"Found at the detectable size, {name}", share_clear(by_stdm, at_limit), "%", 70, None


def indirect(folder: Path) -> Iterator[Row]:
    """Links that a third field or an index explains, and links the wrong way round."""
    pairs, third = both_ways(climate_model(folder)), member(folder, "r1")
    files = [folder / "indices/nino.csv", folder / "indices/qbo_winds.nc"]
    indices = stdm.open_indices(files, ["Nino34anom", "u"], [30, 50], period=("1986", "1995"))
    enso = indices.Nino34anom.assign_coords(time=MONTHS)
    direct, backward, confounded = [], [], []
    for number, (a, c) in enumerate(pairs):
        b = decade(third, 1850 + 10 * (number % 4)) + 0.4 * last_month(a)
        p_values = links(a, b, c + 0.4 * last_month(b)).p_value
        direct.append(p_values.sel(target="C", source="A"))
        backward.append(p_values.sel(target="A", source="B"))
        driven = xr.Dataset({"A": a + 0.5 * enso, "B": c + 0.5 * enso.shift(time=2).fillna(0)})
        controlled = stdm.anomalies(driven, covariates=indices)
        confounded.append([by_stdm(*fields.values()) for fields in (driven, controlled)])
    shares = [100 * (np.array(p) <= 0.05).mean(axis=0) for p in (direct, backward, confounded)]
    yield f"A drives B drives C: A to C is clear, of {len(pairs)}", shares[0], "%", None, 12
    yield "The same: B to A is clear", shares[1], "%", None, None
    yield (
        f"ENSO drives both, controlled (uncontrolled {shares[2][0]:.0f}%)",
        shares[2][1],
        "%",
        None,
        None,
    )

    y = [stdm.anomalies(stdm.synthetic_fields(seed, 24, 48)) for seed in range(20)]
    p_values = np.array([stdm.links(fields, progress=False).p_value for fields in y])
    yield (
        "Synthetic eruption: true links",
        100 * (p_values[:, 1:, 0] <= 0.05).mean(),
        "%",
        None,
        None,
    )
    absent = p_values[:, [0, 0, 1, 2], [1, 2, 2, 1]]
    yield f"The same: the {absent.size} others", 100 * (absent <= 0.05).mean(), "%", None, None


def changes(folder: Path) -> Iterator[Row]:
    def p_values(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
        y = xr.Dataset({"A": a, "B": b})
        return stdm.link_changes(y, **PERIODS, placebos=99, progress=False).p_value

    calm = [(synthetic(n, "AOD"), synthetic(50 + n, "T50")) for n in range(20)]
    kinds = {"climate_model": climate_model(folder), "sea_temperature": sea_temperature(folder)}
    for name, pairs in (kinds | {"stations": stations(folder), "simulations": calm}).items():
        # Every other pair has a link, which is the same in both periods.
        steady = [(a, b + 0.3 * (n % 2) * last_month(a)) for n, (a, b) in enumerate(pairs)]
        is_clear = np.array([p_values(*pair) <= 0.05 for pair in steady])
        yield f"False changes, {name}, of {is_clear.size}", 100 * is_clear.mean(), "%", None, 12
    is_later = xr.DataArray(PERIODS["after"][0] <= MONTHS, {"time": MONTHS})
    new = [p_values(a, b + 0.15 * last_month(a) * is_later) for a, b in kinds["climate_model"]]
    found = np.mean([p.sel(FORWARD) <= 0.05 for p in new])
    yield "A link of 0.15 that appears everywhere is found", 100 * found, "%", None, None


def speed(_: Path) -> Iterator[Row]:
    y = cases.stand_in()
    seconds = cases.median_seconds(lambda: stdm.links(y, progress=False), 3)
    yield "links: three fields at the paper's size", seconds, "s", None, 20
    started = time.perf_counter()
    stdm.link_changes(y, **PERIODS, progress=False)
    yield "link_changes: the same", time.perf_counter() - started, "s", None, None
    decades = [field[:120] for field in y.values()]
    for name, test in PEERS.items():
        started = time.perf_counter()
        for pair in both_ways(list(combinations(decades, 2))):
            test(*pair)
        yield f"{name}: six links in ten years", time.perf_counter() - started, "s", None, None


def merra2(folder: Path) -> Iterator[Row]:
    air = folder / "merra2_aod_t50_1986_1995.nc"
    fields = stdm.open_fields(air)
    with_sea = stdm.open_fields([air, folder / "ersst_24x48_1960_2016.nc"])
    files, years = [folder / "indices/nino.csv", folder / "indices/qbo_winds.nc"], ("1986", "1995")
    indices = stdm.open_indices(files, ["Nino34anom", "u"], [30, 50], period=years)
    names = ["enso", "qboA", "qboB"]
    lotus = stdm.open_indices(folder / "indices/lotus_predictors.csv", names, period=years)
    choices = {
        "As they are": stdm.anomalies(fields),
        "Without ENSO and the QBO": stdm.anomalies(fields, covariates=indices),
        "Without those of LOTUS": stdm.anomalies(fields, covariates=lotus),
        "Base period 1986-1990": stdm.anomalies(fields, base_period=("1986", "1990")),
        "With the sea": stdm.anomalies(with_sea),
        "With the sea, without ENSO and the QBO": stdm.anomalies(with_sea, covariates=indices),
    }
    for name, y in choices.items():
        change = stdm.link_changes(y, **PERIODS, progress=False)
        for kind, found in {"link": stdm.links(y, progress=False), "change": change}.items():
            for (target, source), p_value in found.p_value.to_series().dropna().items():
                block = found.sel(target=target, source=source)
                sizes = f"{block.coefficient:.2f}, detectable {block.detectable:.2f}"
                yield f"{name}: {kind} {target} ← {source} ({sizes})", p_value, "p", None, None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = unlinked, planted, indirect, changes, speed, merra2
    sys.exit(run_on_folder(sys.argv[1:], __doc__, *parts))
