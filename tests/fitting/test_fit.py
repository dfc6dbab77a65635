import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, special, stats
from scipy.integrate import cumulative_trapezoid

import lbjax as lb

from .. import reference
from ..reference import approx

WHOLE_LINE = (-np.inf, np.inf)
JUMP = lb.models.from_density(lambda x: jnp.exp(-x), (1, np.inf))
BETWEEN = 1 + 2 * np.random.default_rng(0).beta(1, 1.5, 100)


def test_the_whole_line_gives_plain_jones_and_the_default_cuts_it_at_zero(float64):
    y, x = reference.gamma_sample(100), np.linspace(-2, 12, 50)
    p = reference.masses(y)
    plain = reference.density(y, p, x, 0.9)
    np.testing.assert_allclose(lb.fit(y, 0.9, support=WHOLE_LINE).pdf(x), plain, atol=1e-14)
    expected = (x >= 0) * plain / (p @ stats.norm.cdf(y / 0.9))
    for options in ({}, {"bias": lambda v: 10 * v, "support": (0, np.inf)}):
        np.testing.assert_allclose(lb.fit(y, 0.9, **options).pdf(x), expected, atol=1e-14)


def test_corrections_match_their_formulas(float64):
    x, h, p = np.linspace(1, 8, 7001), 0.3, reference.masses(BETWEEN)
    u, room = (x[:, None] - BETWEEN) / h, (x - 1) / h
    plain, moment = stats.norm.pdf(u) @ p / h, u * stats.norm.pdf(u) @ p / h
    a0, a1 = stats.norm.cdf(room), -stats.norm.pdf(room)
    a2 = a0 + room * a1
    local_linear = (a2 * plain - a1 * moment) / (a0 * a2 - a1**2)
    shapes = {
        "renormalise": plain / a0,
        "reflect": plain + reference.density(BETWEEN, p, 2 - x, h),
        "linear": plain / a0 * np.exp(local_linear * a0 / plain - 1),
    }
    for boundary, shape in shapes.items():
        ours = lb.fit(BETWEEN, h, support=(1, np.inf), boundary=boundary).pdf(x)
        np.testing.assert_allclose(ours, shape / np.trapezoid(shape, x), atol=5e-5)


@pytest.mark.parametrize(
    ("kernel", "boundary"),
    [
        ("gaussian", "reflect"),
        ("epanechnikov", "linear"),
        pytest.param("gaussian", "renormalise", marks=pytest.mark.slow),
        pytest.param("gaussian", "linear", marks=pytest.mark.slow),
        pytest.param("epanechnikov", "renormalise", marks=pytest.mark.exhaustive),
        pytest.param("epanechnikov", "reflect", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.parametrize("h", [0.1, 3.0])
def test_every_method_describes_one_distribution(kernel, boundary, h):
    fit = lb.fit(BETWEEN, h, kernel=kernel, support=(1, 3), boundary=boundary)
    x, levels = np.linspace(1, 3, 4001), np.linspace(0, 1, 21)
    density = np.asarray(fit.pdf(x), float)
    integral = cumulative_trapezoid(density, x, initial=0)
    assert density.min() >= 0
    assert integral[-1] == approx(1, abs=1e-4)
    np.testing.assert_allclose(fit.cdf(x), integral, atol=1e-4)
    np.testing.assert_allclose(np.exp(fit.logpdf(x)), density, atol=1e-5)
    np.testing.assert_allclose(np.interp(fit.quantile(levels), x, integral), levels, atol=1e-4)
    np.testing.assert_allclose(
        fit.grid(8001)[1], fit.pdf(fit.grid(8001)[0]), atol=1e-3 * density.max()
    )
    draws = np.asarray(fit.sample(jax.random.key(0), 20_000))
    assert stats.kstest(draws, lambda v: np.interp(v, x, integral)).pvalue > 1e-3
    assert draws.min() >= 1 and draws.max() <= 3
    assert not fit.pdf(x + 2.001).any() and not fit.pdf(x - 2.001).any()


@pytest.mark.slow
def test_a_long_sample_with_a_boundary_integrates_to_one():
    fit = lb.fit(
        JUMP.sample(jax.random.key(0), 20_000), 0.1, support=(1, np.inf), boundary="linear"
    )
    x = np.linspace(1, 20, 4001)
    assert np.trapezoid(fit.pdf(x), x) == approx(1, abs=1e-4)


def test_logpdf_is_finite_far_into_the_tails():
    y, x = reference.gamma_sample(100), np.array([50.0, 1e3, 1e6])
    expected = special.logsumexp(
        stats.norm.logpdf(x[:, None], y, 0.5), b=reference.masses(y), axis=1
    )
    np.testing.assert_allclose(lb.fit(y, 0.5, support=WHOLE_LINE).logpdf(x), expected, rtol=1e-5)
    assert lb.fit(y, 0.5).logpdf(-1.0) == -np.inf


@pytest.mark.exhaustive
def test_the_default_boundary_costs_little_and_gains_much():
    @functools.partial(jax.jit, static_argnums=1)
    def errors(samples, support, x, truth):
        def one(y, support):
            return jnp.sum((lb.fit(y, support=support).pdf(x) - truth) ** 2)

        return [jax.vmap(lambda y, s=s: one(y, s))(samples).mean() for s in (support, WHOLE_LINE)]

    cases = [(lb.models.paper(k), None, (-0.5, 2), 1.05) for k in range(1, 7)]
    for model, support, span, most in [*cases, (JUMP, (1, np.inf), (0, 10), 0.7)]:
        x = np.linspace(*span, 1000) + 1e-4
        ours, plain = errors(model.sample(jax.random.key(0), (60, 500)), support, x, model.pdf(x))
        assert ours <= most * plain


def test_a_batched_fit_maps_its_methods():
    batch = np.stack([reference.gamma_sample(60, seed) for seed in range(3)])
    fits = jax.vmap(lambda y: lb.fit(y, 0.5, support=(0.1, 30)))(batch)
    fits = pickle.loads(pickle.dumps(fits))
    single = lb.fit(batch[2], 0.5, support=(0.1, 30))
    assert fits.mean[2] == approx(single.mean)
    np.testing.assert_allclose(fits.pdf([1.0, 2.0])[2], single.pdf([1.0, 2.0]), rtol=1e-5)
    assert fits.sample(jax.random.key(0), 5).shape == (3, 5)
    assert "batch=(3,)" in repr(fits)


def test_results_pickle_whatever_the_bias():
    y = reference.gamma_sample(100)
    fit = lb.fit(y, 0.5, bias=lambda v: v + 1, kernel="biweight")
    results = fit, lb.select_bandwidth(y, "rule_of_thumb"), fit.band(jax.random.key(0), [2.0])
    restored = pickle.loads(pickle.dumps(results))
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, results))
    assert b"lbjax._" not in pickle.dumps(results)


def test_a_fit_stored_in_format_1_opens():
    fit = pickle.loads((Path(__file__).parents[1] / "stored" / "fit-format-1.pickle").read_bytes())
    y, x = np.array([1.5, 2.0, 2.0, 3.0, 4.5]), np.array([1.2, 2.5])
    p = reference.masses(y)
    expected = sum(reference.density(y, p, at, 0.8, "epanechnikov") for at in (x, 2 - x))
    np.testing.assert_allclose(fit.pdf(x), expected, rtol=1e-4)


def test_a_fit_stored_in_format_4_opens():
    fit = pickle.loads((Path(__file__).parents[1] / "stored" / "fit-format-4.pickle").read_bytes())
    assert fit.status == lb.Status.OPEN_CLASS and fit.cdf(80.0) == approx(0.5, abs=1e-3)


def test_a_fit_stored_in_format_3_opens():
    fit = pickle.loads((Path(__file__).parents[1] / "stored" / "fit-format-3.pickle").read_bytes())
    assert fit.interval_status == lb.Status.UNWATCHED
    assert fit.survival([5.0, 7.0], smooth=False).tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:so few clusters")
def test_fits_stored_in_format_2_open():
    stored = Path(__file__).parents[1] / "stored" / "fit-format-2.pickle"
    logged, product_limit, vardi, classes = pickle.loads(stored.read_bytes())
    y, p = np.array([1.5, 2.0, 2.0, 3.0, 4.5]), np.arange(1, 6) / 15
    assert logged.pdf(2.0) == approx(
        reference.density(np.log(y), p, [np.log(2)], 0.3)[0] / 2, rel=1e-4
    )
    totals = np.bincount([0, 0, 1, 1, 2], p * (y - p @ y))
    assert logged.mean_error == approx(np.sqrt(1.5 * totals @ totals), rel=1e-4)
    with pytest.warns(lb.DoubtfulResultWarning) as doubts:
        assert logged.total_of(y).value == approx(logged.total * (p @ y), rel=1e-5)
    assert any("without its rows of weight 0" in str(doubt.message) for doubt in doubts)
    assert product_limit.survival(9.0) == approx(0.2, rel=1e-5)
    assert vardi.mean == approx(5 / np.sum(1 / y), rel=1e-4)
    assert classes.cdf(2.0) == approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    "design",
    [
        {"bias": None},
        {"bias": lambda y: 0.1 + y},
        {"bias": lambda y: y, "bandwidth": 0.3},
        {"bias": 1 + np.arange(100) / 100, "bandwidth": "rule_of_thumb"},
        {"weights": 1 + np.arange(100) / 100},
    ],
    ids=["none", "a function", "one that vanishes", "an array", "weights"],
)
def test_nothing_lies_below_0_unless_a_value_does(design):
    y, x = 0.05 + np.random.default_rng(0).exponential(size=100), np.array([-0.01, 0.01, 1])
    fit, declared = lb.fit(y, **design), lb.fit(y, **design, support=(0, np.inf))
    assert fit.cdf(0.0) == 0 and fit.quantile(0.001) > 0 and fit.grid()[0][0] == 0
    np.testing.assert_allclose(fit.pdf(x), declared.pdf(x), rtol=1e-5)


def test_each_sample_of_a_batch_gets_its_own_default_support():
    y, x = np.random.default_rng(0).exponential(size=100), np.array([-0.2, 0.1])
    fits = jax.jit(jax.vmap(lambda y: lb.fit(y, 0.3, bias=None)))(np.stack([y, y - 0.1]))
    p = np.full(100, 0.01)
    reflected = (x > 0) * (reference.density(y, p, x, 0.3) + reference.density(-y, p, x, 0.3))
    expected = reflected, reference.density(y - 0.1, p, x, 0.3)
    np.testing.assert_allclose(fits.pdf(x), expected, rtol=1e-4)


def test_a_bias_from_a_table_need_not_reach_0():
    y = 2 + reference.gamma_sample(100)
    table = interpolate.interp1d([1, 99], [1, 99])
    assert lb.fit(y, 0.5, bias=table).mean == approx(lb.fit(y, 0.5).mean, rel=1e-5)


@pytest.mark.parametrize("design", [{}, {"bias": None}, {"entry": np.zeros(100)}], ids=str)
def test_the_hazard_is_right_for_as_long_as_any_survive(design):
    y = reference.gamma_sample(100)
    fit, x = lb.fit(y, 0.4, **design), y.max() + 0.4 * np.array([3, 6, 8, 10.3])
    u, p = (x[:, None] - y) / 0.4, reference.masses(y, 0 if design else 1)
    expected = stats.norm.pdf(u) @ p / 0.4 / (stats.norm.sf(u) @ p)
    np.testing.assert_allclose(fit.hazard(x), expected, rtol=1e-3)
    assert np.isnan(fit.hazard(y.max() + 20)) and fit.survival(y.max() + 20) == 0
    assert jax.grad(fit.hazard)(x[-1]) == approx(1 / 0.4**2, rel=0.05)


@pytest.mark.filterwarnings("ignore::lbjax.DoubtfulResultWarning")
def test_results_of_format_5_give_the_numbers_that_they_gave():
    stored = Path(__file__).parents[1] / "stored" / "results-format-5.pickle"
    fits, gave, comparison = pickle.loads(stored.read_bytes())
    for fit, numbers in zip(fits, gave, strict=True):
        curves = [fit.pdf(2.0), fit.cdf(2.0), fit.survival(2.0), fit.hazard(2.0), fit.quantile(0.1)]
        np.testing.assert_allclose([fit.status, fit.mean, *curves], numbers, rtol=1e-5)
    assert "classes=4" in repr(fits[-1]) and fits[0].status == lb.Status.COARSE
    assert comparison.start == -np.inf and comparison.mean.value == approx(1)


def test_a_fit_stored_in_format_6_opens():
    stored = Path(__file__).parents[1] / "stored" / "fit-format-6.pickle"
    discrete, classes = pickle.loads(stored.read_bytes())
    assert discrete.cdf(1.0) == approx(0.5) and "classes=4" in repr(classes)
    assert classes.cdf(4.0) == approx(0.5, abs=1e-3)
