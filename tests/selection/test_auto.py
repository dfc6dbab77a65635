"""The default selector's accuracy. The full figures come from benchmarks/accuracy.py."""

import jax
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

pytestmark = pytest.mark.optimised


def scores(models, sizes, replications, **options):
    rows = lb.study.run(models, sizes, ["auto"], replications, progress=False, **options).rows()
    auto, oracle = (np.array([r["m1"] for r in rows if r["method"] == m]) for m in ("auto", "mise"))
    assert not any(row["failed"] for row in rows)
    return auto / oracle


@pytest.mark.slow
def test_it_meets_its_targets_on_the_papers_cells():
    ratios = scores(range(1, 7), [50, 100, 200, 500], 250)
    assert np.exp(np.log(ratios).mean()) <= 1.18
    assert ratios.max() <= 1.45


@pytest.mark.slow
def test_it_is_near_the_oracle_on_other_shapes():
    normal, mixture = lb.models.normal, lb.models.mixture
    models = [
        lb.models.lognormal(0, 0.6),
        lb.models.from_density(lambda x: x * jax.numpy.exp(-x * x), (0, np.inf)),
        mixture([normal(5, 1), normal(5, 0.1)], [2, 1]),
        mixture([normal(5, 1), normal(60, 1)]),
    ]
    assert scores(models, [100, 500], 250).max() <= 1.45


@pytest.mark.parametrize(
    ("n", "rounding"),
    [
        (500, 0),
        (500, 0.25),
        *(pytest.param(10**6, step, marks=pytest.mark.slow) for step in (0, 0.01, 0.03)),
    ],
)
def test_it_tracks_the_optimum_for_normal_data_however_rounded(n, rounding):
    y = np.random.default_rng(0).normal(size=n)
    y = np.round(y / rounding) * rounding if rounding else y
    assert lb.select_bandwidth(y, bias=None).bandwidth == approx(1.06 * n**-0.2, rel=0.25)


@pytest.mark.parametrize("n", [2000, pytest.param(10**6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rounding", [0.05, 0.25, 0.5])
def test_it_never_draws_the_rounding(n, rounding):
    y = np.round(np.random.default_rng(0).normal(size=n) / rounding) * rounding
    x = np.linspace(0.5, 2, 200)
    assert np.all(np.diff(lb.fit(y, bias=None).pdf(x)) < 0)


def test_it_says_when_only_ties_hold_it_up():
    y = np.round(np.random.default_rng(0).normal(size=10**6))
    with pytest.warns(lb.DoubtfulResultWarning, match="ties"):
        assert lb.select_bandwidth(y, bias=None).bandwidth == approx(0.5, rel=0.1)


@pytest.mark.parametrize("n", [100, 500, 20_000])
@pytest.mark.parametrize(("clusters", "distance"), [(2, 300), (2, 10_000), (8, 3000)])
def test_distant_clusters_are_not_taken_for_ties(n, clusters, distance):
    y = np.random.default_rng(0).normal(size=n) + distance * (np.arange(n) % clusters)
    h = np.geomspace(0.05, 2, 500)
    mise = clusters / (n * h) + (1 - 1 / n) / np.sqrt(1 + h**2) - 2 / np.sqrt(1 + h**2 / 2)
    assert lb.select_bandwidth(y, bias=None).bandwidth == approx(h[mise.argmin()], rel=0.35)


@pytest.mark.parametrize("n", [100, 500, 20_000])
def test_one_wild_value_does_not_move_it(n):
    wild, tame = reference.awkward_sample("outlier", n), reference.awkward_sample("gamma", n)
    assert lb.fit(wild).bandwidth == approx(lb.fit(tame).bandwidth, rel=0.2)


@pytest.mark.parametrize("method", ["auto", "cv"])
@pytest.mark.parametrize("rows", [10_000, 300_000])
@pytest.mark.slow
def test_a_few_rows_among_many_hidden_ones_get_their_own_bandwidth(rows, method):
    rng = np.random.default_rng(0)
    y, kept = rng.gamma(4, size=rows), np.isin(np.arange(rows), rng.choice(rows, 25))
    alone = lb.select_bandwidth(y[kept], method).bandwidth
    assert lb.select_bandwidth(y, method, counts=kept).bandwidth == pytest.approx(
        float(alone), rel=0.02
    )
