"""Coverage and width of 95% bands at n = 500, beside lpdensity's."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from lpdensity import lpdensity

import lbjax as lb
from lbjax.models._model import central_range

from .measure import table

REPLICATIONS, PEER_REPLICATIONS, POINTS = 1000, 100, 25


@jax.jit
@jax.vmap
def _ours(key: Array, y: Array, x: Array) -> list[lb.Band]:
    fit = lb.fit(y)
    return [fit.band(key, x, simultaneous=both) for both in (False, True)]


def _peers(y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        fit = lpdensity(y, grid=x, Pweights=1 / y)
        intervals = [fit.confint(CIuniform=both) for both in (False, True)]
    return [interval[["CI_l_q", "CI_r_q"]].to_numpy(float).T for interval in intervals]


def bands() -> None:
    def rows() -> Iterator[list[object]]:
        for number in range(1, 7):
            model = lb.models.paper(number)
            x = np.linspace(*central_range(model, 0.05), POINTS)
            truth, keys = (
                np.asarray(model.pdf(x)),
                jax.random.split(jax.random.key(0), REPLICATIONS),
            )
            samples = np.asarray(model.sample(jax.random.key(number), (REPLICATIONS, 500)), float)
            parts = [
                [
                    np.stack([b.lower, b.upper], 1)
                    for b in _ours(keys[k : k + 100], samples[k : k + 100], np.tile(x, (100, 1)))
                ]
                for k in range(0, REPLICATIONS, 100)
            ]
            peers = np.stack([_peers(y, x) for y in samples[:PEER_REPLICATIONS]], axis=1)
            row: list[object] = [number]
            for kind in (0, 1):
                for lower, upper in (
                    limits[kind].swapaxes(0, 1) for limits in (np.concatenate(parts, 1), peers)
                ):
                    covered = (lower <= truth) & (truth <= upper)
                    share = covered.all(axis=1).mean() if kind else covered.mean()
                    row.append(f"{share:.1%}, {np.nanmean(upper - lower):.2f}")
            yield row

    table(("model", "pointwise: lbjax", "lpdensity", "simultaneous: lbjax", "lpdensity"), rows())


PARTS = {"bands": bands}
