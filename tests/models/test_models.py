import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lbjax as lb
from lbjax import models
from lbjax._engine.numerics import draw_cells

KEY, norm = jax.random.key(0), stats.norm
PAPER = {
    1: [(1, norm(0.5, 0.2))],
    2: [(1, norm(mean, 0.075)) for mean in (0.25, 0.5, 0.75)],
    3: [(1, stats.gamma(2.25, scale=1 / 7.5))],
    4: [(1, stats.gamma(b * b, scale=1 / (8 * b))) for b in (1.5, 3, 6)],
    5: [(9, norm(0.3, 0.075)), (9, norm(0.7, 0.075)), (2, norm(0.5, 1 / 32))],
    6: [(5, norm(0.5, 1 / 8))]
    + [(1, norm(m, 1 / 80)) for m in (1 / 3, 5 / 12, 1 / 2, 7 / 12, 2 / 3)],
}


@pytest.mark.parametrize("number", PAPER)
@pytest.mark.parametrize(
    ("bias", "omega"), [("length", lambda x: x), (None, np.ones_like), (jnp.exp, np.exp)]
)
def test_the_papers_models_and_their_biased_samples(number, bias, omega):
    model, x = models.paper(number), np.linspace(1e-9, 4, 40001)
    parts = PAPER[number]
    density = sum(w * part.pdf(x) for w, part in parts) / sum(w * part.sf(0) for w, part in parts)
    np.testing.assert_allclose(model.pdf(x), density, atol=2e-5 * density.max())
    assert model.pdf(-0.01) == 0
    cumulative = np.cumsum(density * omega(x))
    draws = model.sample(jax.random.key(number), 50_000, bias)
    assert stats.kstest(draws, lambda v: np.interp(v, x, cumulative / cumulative[-1])).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "bias", "biased"),
    [
        (lambda: models.gamma(0.5, 2), None, stats.gamma(0.5, scale=0.5)),
        (lambda: models.gamma(400, 1e-6), "area", stats.gamma(402, scale=1e6)),
        (lambda: models.lognormal(0, 2), "length", stats.lognorm(2, scale=np.exp(4))),
        (lambda: models.lognormal(1, 1), "volume", stats.lognorm(1, scale=np.exp(4))),
        (lambda: models.normal(0, 1, support=(-np.inf, np.inf)), jnp.exp, norm(1)),
        (lambda: models.from_density(lambda x: 1 - x, (0, 1)), "length", stats.beta(2, 2)),
        (lambda: models.from_density(lambda x: jnp.exp(-x), (0, np.inf)), "area", stats.gamma(3)),
        (lambda: models.from_density(lambda x: x**-5.0, (1, np.inf)), "length", stats.pareto(3)),
    ],
)
def test_biased_draws_under_jit_and_vmap(model, bias, biased):
    draw = jax.jit(jax.vmap(lambda key: model().sample(key, 500, bias)))
    assert stats.kstest(draw(jax.random.split(KEY, 100)).ravel(), biased.cdf).pvalue > 1e-3


def test_the_extreme_uniform_numbers_do_not_pick_negligible_cells():
    masses, uniform = jnp.array([0, 1e-20, 1, 1, 1e-20, 0]), jnp.array([0, 1 - 2.0**-23])
    assert draw_cells(uniform, masses).tolist() == [2, 3]


def test_mixtures_nest():
    inner = models.mixture([models.gamma(3, 2), models.lognormal(1, 0.3)], [1, 3])
    model, x = models.mixture([inner, models.normal(9, 1)], [4, 1]), np.linspace(0.1, 12, 50)
    parts = stats.gamma(3, scale=0.5), stats.lognorm(0.3, scale=np.e), norm(9, 1)
    expected = sum(w * part.pdf(x) for w, part in zip((0.2, 0.6, 0.2), parts, strict=True))
    np.testing.assert_allclose(model.pdf(x), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.paper(7), "1, 2, 3, 4, 5 and 6"),
        (lambda: models.normal(1, 0), "sd is not positive"),
        (lambda: models.normal(-100, 1), "no mass"),
        (lambda: models.mixture([models.gamma(2)], [1, 2]), "1 parts"),
        (lambda: models.mixture([stats.norm]), "parts must be"),
        (lambda: models.from_density(jnp.sin, (0, 6)), "negative or not finite"),
        (lambda: models.paper(1).sample(KEY, 5, lambda y: y - 0.5), "not negative"),
        (lambda: models.paper(1).sample(KEY, 2, [1, 2]), "not an array"),
        (lambda: lb.models.normal(0, 1, support=(-9, 9)).sample(KEY), "needs positive values"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
