"""The random densities and sampling designs that the default selector is trained on.

Every parameter is random, so no test density is among them, though some have relatives here.
"""

from typing import NamedTuple

import numpy as np

from lbjax import models


class Design(NamedTuple):
    model: models.Model
    power: int  # ω(y) = y ** power
    size: int
    rounding: float  # in rules of thumb; 0 for none


def random_design(rng: np.random.Generator) -> Design:
    power = int(rng.choice([0, 1, 2, 3], p=[0.2, 0.58, 0.18, 0.04]))
    sizes = [(12, 40), (40, 512), (512, 8192), (8192, 2e6)]
    size = round(_log_uniform(rng, *sizes[rng.choice(4, p=[0.07, 0.75, 0.13, 0.05])]))
    rounding = _log_uniform(rng, 0.03, 1.5) if rng.random() < 0.15 else 0.0
    return Design(_random_model(rng), power, size, rounding)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_model(rng: np.random.Generator) -> models.Model:
    families = [
        _one_skewed,
        _one_normal,
        _row_of_modes,
        _uneven_modes,
        _spiked,
        _ripples,
        _nested,
        _cut,
    ]
    return families[rng.choice(8, p=[0.21, 0.12, 0.19, 0.21, 0.08, 0.1, 0.05, 0.04])](rng)


def _one_skewed(rng: np.random.Generator) -> models.Model:
    if rng.random() < 0.55:
        return models.gamma(_log_uniform(rng, 1.2, 15))
    return models.lognormal(0, rng.uniform(0.15, 1.0))


def _one_normal(rng: np.random.Generator) -> models.Model:
    return models.normal(_log_uniform(rng, 1.8, 8), 1)


def _row_of_modes(rng: np.random.Generator) -> models.Model:
    count = int(rng.choice([2, 3, 4, 5, 6], p=[0.45, 0.3, 0.12, 0.08, 0.05]))
    widths = np.exp(rng.normal(0, rng.uniform(0, 0.5), count))
    gaps = _log_uniform(rng, 1.5, 7) * np.exp(rng.normal(0, rng.uniform(0, 0.3), count))
    centres = np.cumsum(gaps * (widths + np.roll(widths, 1)) / 2)
    return _placed(rng, centres, widths, rng.dirichlet(np.full(count, _log_uniform(rng, 2, 40))))


def _uneven_modes(rng: np.random.Generator) -> models.Model:
    count = int(rng.integers(2, 6))
    widths = np.exp(rng.uniform(np.log(_log_uniform(rng, 0.06, 0.6)), 0, count))
    centres = rng.normal(0, rng.uniform(0.5, 2.5) * widths.max(), count)
    weights = rng.dirichlet(np.full(count, 4.0)) * widths ** rng.uniform(0, 1)
    return _placed(rng, centres, widths, weights)


def _spiked(rng: np.random.Generator) -> models.Model:
    count, share = int(rng.integers(1, 8)), rng.uniform(0.05, 0.65)
    even = np.linspace(-1, 1, count) * rng.uniform(0.7, 2)
    centres = even + rng.normal(0, rng.uniform(0, 0.4), count)
    widths = _log_uniform(rng, 0.03, 0.25) * np.exp(rng.normal(0, rng.uniform(0, 0.5), count))
    weights = share * rng.dirichlet(np.full(count, _log_uniform(rng, 2, 40)))
    return _placed(rng, np.r_[0, centres], np.r_[1, widths], np.r_[1 - share, weights])


def _ripples(rng: np.random.Generator) -> models.Model:
    """A row of narrow peaks on a smooth base, which shows only in one band of frequencies."""
    count, share = int(rng.integers(3, 8)), rng.uniform(0.25, 0.8)
    spacing = rng.uniform(2, 4.5) / count
    centres = spacing * (np.arange(count) - count / 2 + rng.normal(0, rng.uniform(0, 0.15), count))
    widths = spacing / _log_uniform(rng, 3.5, 12) * np.exp(rng.normal(0, 0.15, count))
    weights = share * rng.dirichlet(np.full(count, _log_uniform(rng, 4, 40)))
    return _placed(
        rng, np.r_[rng.normal(0, 0.5), centres], np.r_[1, widths], np.r_[1 - share, weights]
    )


def _nested(rng: np.random.Generator) -> models.Model:
    """Ever narrower parts that drift to one side: sharp peaks, strong skew, heavy tails."""
    count = int(rng.integers(2, 8))
    widths = _log_uniform(rng, 0.04, 0.5) ** np.linspace(0, 1, count)
    return _placed(rng, rng.uniform(-3, 3) * widths, widths, widths ** rng.uniform(-0.6, 0.9))


def _cut(rng: np.random.Generator) -> models.Model:
    """A density that jumps at a bound which the user does not declare."""
    start = rng.uniform(0.2, 2.5)
    part = models.gamma(rng.uniform(1, 4)) if rng.random() < 0.5 else models.normal(2.5, 1)
    end = start + rng.uniform(1, 4) if rng.random() < 0.3 else np.inf
    return models.mixture([part], support=(start, end))


def _placed(
    rng: np.random.Generator, centres: np.ndarray, widths: np.ndarray, weights: np.ndarray
) -> models.Model:
    """Shift the parts to positive values, some close to 0, and make some of them skewed."""
    centres = centres - np.min(centres - _log_uniform(rng, 1.5, 6) * widths)
    skewed = rng.random() < 0.35
    parts = [
        models.gamma((centre / width) ** 2, centre / width**2)
        if skewed
        else models.normal(centre, width)
        for centre, width in zip(centres, widths, strict=True)
    ]
    return models.mixture(parts, weights.tolist())
