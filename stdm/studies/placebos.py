"""Placebos: sources as persistent as the real one, which cannot have caused anything."""

from collections.abc import Iterator

import numpy as np

from stdm.errors import finite_number, whole_number

KINDS = ("shifted", "reversed", "scrambled")
MIN_SHIFT = 12  # months; a source moved by less still tells of the real one
MAX_PLACEBOS = 2000
POWER = 0.8


def placebo_sources(
    x: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Each kind in turn, from the source x (T, ...). All keep its spectrum, and its bands in step.

    shifted     moved in time, with the end wrapped round to the start
    reversed    run backwards, and then moved
    scrambled   with a random phase at each frequency
    """
    n_months, spectrum = len(x), np.fft.rfft(x, axis=0)
    for number in range(count):
        kind, progress = KINDS[number % len(KINDS)], (number + 0.5) / count
        if kind == "shifted":
            shift = MIN_SHIFT + progress * (n_months - 2 * MIN_SHIFT)
            yield kind, np.roll(x, round(shift), axis=0)
        elif kind == "reversed":
            yield kind, np.roll(x[::-1], round(progress * n_months), axis=0)
        else:
            noise = np.fft.rfft(rng.standard_normal(n_months))  # its phases suit a real series
            yield kind, np.fft.irfft((spectrum.T * noise / abs(noise)).T, n_months, axis=0)


def short_record_factor(n_months: int) -> float:
    """On placebo estimates. A short record feels that none lines up as the real source does.

    Without it, ten years gave 5.7% of false alarms in 1,180 simulations.
    """
    return np.sqrt(n_months / (n_months - MIN_SHIFT))


def p_value(estimate: float, placebos: np.ndarray) -> float:
    """The share of all sources, the real one included, whose estimate is at least as large."""
    return (1 + (np.abs(placebos) >= abs(estimate)).sum()) / (1 + len(placebos))


def critical_value(placebos: np.ndarray, probability: float) -> np.ndarray:
    """The size that an estimate must pass for its `p_value` to be at most 1 - probability.

    The placebos' estimates run along the first axis.
    """
    tail = int((1 - probability) * (1 + len(placebos)) + 1e-9)
    if tail == 0:
        return np.full(placebos.shape[1:], np.inf)
    return np.sort(np.abs(placebos), axis=0)[-tail]


def require_enough_placebos(count: int, probability: float) -> None:
    """With fewer, the p-value could never fall to 1 - probability."""
    tail = 1 - finite_number("probability", probability, 0, 0.9991)
    whole_number("placebos", count, max(int(np.ceil(1 / tail - 1e-9)) - 1, 1), MAX_PLACEBOS)


def detectable_effect(found: np.ndarray, by_planting: np.ndarray, probability: float) -> float:
    """The smallest effect that would be found four times in five.

    `found` holds the real source's estimate, and then each placebo's. `by_planting` holds how much
    each moves for a unit of effect that is planted in the target: a placebo takes up a part of it.
    """
    gain, taken_up = by_planting[0], by_planting[1:]
    chance = found[1:] - taken_up * found[0] / gain  # the placebos, had there been no effect
    # Placebos take up what is apparent, whether it is an effect or chance. So there is one estimate
    # that just passes them, and an effect is found unless chance pulls it below that.
    sizes = critical_value(chance, probability) * np.geomspace(0.3, 30, 600)
    either_way = [chance[:, None] + np.outer(taken_up, own) for own in (sizes, -sizes)]
    passes = sizes * gain > np.mean(
        [critical_value(own, probability) for own in either_way], axis=0
    )
    if not passes.any():
        return np.inf
    return sizes[passes.argmax()] + np.quantile(abs(chance), 2 * POWER - 1) / gain
