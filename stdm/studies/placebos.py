"""Placebo tests: is an estimated effect larger than those of sources that cannot have caused it?

The source is the supposed cause, such as aerosol. A placebo is a copy of its record that is as
persistent, but is out of step with the target. Repeating the analysis with each placebo gives the
estimate's distribution under no effect. In shapes, T counts the months.
"""

from collections.abc import Iterator

import numpy as np

from stdm.errors import finite_number, whole_number

KINDS = ("shifted", "reversed", "scrambled")
MIN_SHIFT = 12  # months; a source moved by less is still correlated with the real one
MAX_PLACEBOS = 2000  # the most placebos in one test
POWER = 0.8  # the probability with which the test finds an effect that is called detectable


def placebo_sources(
    x: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield `count` pairs (kind, placebo) from the source x (T, ...), taking the kinds in turn.

    shifted     moved in time, with the end wrapped round to the start
    reversed    run backwards, and then moved
    scrambled   with a random phase at each frequency

    Each keeps the spectrum of x. All the columns of x, such as bands of latitude, are changed
    alike, so they stay in step with each other.
    """
    n_months, spectrum = len(x), np.fft.rfft(x, axis=0)
    for number in range(count):
        kind, fraction = KINDS[number % len(KINDS)], (number + 0.5) / count
        if kind == "shifted":
            shift = MIN_SHIFT + fraction * (n_months - 2 * MIN_SHIFT)
            yield kind, np.roll(x, round(shift), axis=0)
        elif kind == "reversed":
            yield kind, np.roll(x[::-1], round(fraction * n_months), axis=0)
        else:
            yield kind, scrambled(spectrum, n_months, rng)


def scrambled(
    spectrum: np.ndarray, n_months: int, rng: np.random.Generator, axis: int = 0
) -> np.ndarray:
    """Series with this `spectrum` along `axis`, and one random phase for each frequency."""
    noise = np.fft.rfft(rng.standard_normal(n_months))  # phases of a real-valued series
    turned = np.moveaxis(spectrum, axis, -1) * noise / abs(noise)
    return np.fft.irfft(np.moveaxis(turned, -1, axis), n_months, axis=axis)


def shuffled_years(n_months: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Orders (1 + count, T) of the months: the true one, and then with the years shuffled.

    Every month keeps its season. Any that are left after the last whole year stay where they are.
    """
    orders = np.tile(np.arange(n_months), (1 + count, 1))
    years = np.arange(n_months // 12 * 12).reshape(-1, 12)
    for order in orders[1:]:
        order[: years.size] = rng.permutation(years).ravel()
    return orders


def shuffled_months(n_months: int, rng: np.random.Generator) -> np.ndarray:
    """An order (T,) of the months, in which each calendar month is shuffled among the years."""
    order = np.arange(n_months)
    for month in range(12):
        rng.shuffle(order[month::12])
    return order


def shifted_months(n_months: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` orders (count, T) of the months, moved in time with the end wrapped round."""
    shifts = rng.permutation(np.arange(MIN_SHIFT, n_months - MIN_SHIFT + 1))[:count]
    return np.add.outer(shifts, np.arange(n_months)) % n_months


def short_record_factor(n_months: int) -> float:
    """The factor by which to inflate the placebos' estimates.

    Placebos skip the alignments near the true one, which understates their spread in a short
    record. Without the factor, ten years gave 5.7% of false alarms in 1,180 simulations.
    """
    return np.sqrt(n_months / (n_months - MIN_SHIFT))


def p_value(estimate: float, placebos: np.ndarray) -> float:
    """The share of all sources, the real one included, whose estimate is as large in magnitude.

    This is a two-sided p-value for the null hypothesis that the real source has no effect.
    """
    return (1 + (np.abs(placebos) >= abs(estimate)).sum()) / (1 + len(placebos))


def critical_value(placebos: np.ndarray, probability: float) -> np.ndarray:
    """The magnitude that an estimate must exceed for its `p_value` to be at most 1 - probability.

    The placebos' estimates run along the first axis. With too few of them, the result is infinite.
    """
    n_in_tail = int((1 - probability) * (1 + len(placebos)) + 1e-9)
    if n_in_tail == 0:
        return np.full(placebos.shape[1:], np.inf)
    return np.sort(np.abs(placebos), axis=0)[-n_in_tail]


def require_enough_placebos(count: int, probability: float) -> None:
    """Refuse too many placebos, or so few that the p-value could never fall to 1 - probability."""
    tail = 1 - finite_number("probability", probability, 0, 0.9991)
    whole_number("placebos", count, max(int(np.ceil(1 / tail - 1e-9)) - 1, 1), MAX_PLACEBOS)


def detectable_effect(estimates: np.ndarray, slopes: np.ndarray, probability: float) -> float:
    """The smallest effect that the test would find with probability POWER, or infinity if none.

    `estimates` holds the real source's estimate, and then each placebo's. `slopes` holds how much
    each of those moves when a unit of effect is added to the target: a placebo picks up part of it.
    """
    real_slope, placebo_slopes = slopes[0], slopes[1:]
    # What the placebos would have estimated, had the real source's estimate been 0.
    null = estimates[1:] - placebo_slopes * estimates[0] / real_slope
    # Placebos pick up part of any apparent effect, whether it is real or chance, so the critical
    # value depends on that effect. Search for the smallest one that exceeds its own critical value.
    sizes = critical_value(null, probability) * np.geomspace(0.3, 30, 600)
    by_sign = [null[:, None] + np.outer(placebo_slopes, effect) for effect in (sizes, -sizes)]
    thresholds = np.mean([critical_value(placebos, probability) for placebos in by_sign], axis=0)
    significant = sizes * real_slope > thresholds
    if not significant.any():
        return np.inf
    # A true effect is found unless chance takes it below that size, so add a margin for chance.
    # If `null` is symmetric about 0, this quantile of its magnitude is its POWER quantile.
    return sizes[significant.argmax()] + np.quantile(abs(null), 2 * POWER - 1) / real_slope
