import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx

pytestmark = pytest.mark.optimised

KEY, Y = jax.random.key(0), reference.gamma_sample(80)
each_scheme = pytest.mark.parametrize("scheme", ["jones", "common"])


@pytest.mark.slow
@each_scheme
@pytest.mark.parametrize(
    ("bias", "omega", "kernel"),
    [
        ("length", lambda z: z, "gaussian"),
        (lambda z: z**2, lambda z: z**2, "epanechnikov"),
        (lambda z: jnp.exp(-z / 2), lambda z: np.exp(-z / 2), "gaussian"),
    ],
)
def test_draws_follow_their_stated_density(scheme, bias, omega, kernel):
    z, weights = np.linspace(-9 * callable(bias) * (kernel == "gaussian"), 25, 30001), 1 / omega(Y)
    p = weights if scheme == "jones" else np.ones(80)
    height = reference.density(Y, p, z, 1.5, kernel) * (omega(z) if scheme == "jones" else 1)
    cumulative = np.cumsum(height * (omega(z) >= omega(Y).min() / 2))
    draws = lb.bootstrap_sample(KEY, Y, scheme, 1.5, shape=50_000, bias=bias, kernel=kernel)
    assert stats.kstest(draws, lambda v: np.interp(v, z, cumulative / cumulative[-1])).pvalue > 1e-3
    assert omega(np.asarray(draws)).min() >= omega(Y).min() / 2 * (1 - 1e-4)


def test_a_resample_is_as_large_as_the_sample():
    assert lb.bootstrap_sample(KEY, [1, 2, 9], "common", counts=[4, 3, 0]).shape == (7,)
    with pytest.raises(ValueError, match="give shape"):
        jax.jit(lambda counts: lb.bootstrap_sample(KEY, [1, 2], counts=counts))(jnp.array([4, 3]))


@each_scheme
@pytest.mark.exhaustive
def test_closed_forms_match_real_resampling(scheme):
    y, g, h = reference.gamma_sample(400) + 1, 0.4, 0.3
    z, dz, target = reference.bootstrap_world(y, scheme, g, points=150)
    x = np.concatenate([z, z[0] - np.arange(0.025, 2, 0.05)])
    dx, target = np.r_[dz, np.full(40, 0.05)], np.r_[target, np.zeros(40)]

    def estimate(key):
        return lb.density(lb.bootstrap_sample(key, y, scheme, g), x, h)

    keys = jax.random.split(KEY, 4000)
    estimates = np.asarray(jax.jit(lambda k: jax.lax.map(estimate, k, batch_size=100))(keys), float)
    body, arguments = (x > 2) & (x < 7), (y, x, h, scheme, g)
    exact = lb.theory.bootstrap_mse(*arguments, self_normalised=True)
    variance = lb.theory.bootstrap_variance(*arguments, self_normalised=True)
    np.testing.assert_allclose(
        lb.theory.bootstrap_mean(*arguments)[body], estimates.mean(0)[body], rtol=0.01
    )
    np.testing.assert_allclose(variance[body], estimates.var(0)[body], rtol=0.1)
    squared = (estimates - target) ** 2
    np.testing.assert_allclose(exact[body], squared.mean(0)[body], rtol=0.1)

    closed_form = lb.bootstrap_mise(y, h, scheme, g)
    assert closed_form == approx(lb.theory.bootstrap_mse(*arguments) @ dx, rel=2e-3)
    assert exact @ dx == approx(squared.mean(0) @ dx, rel=0.03)
    # The paper's form lacks an O(1/n) term, which is a few percent here.
    assert closed_form == approx(squared.mean(0) @ dx, rel=0.1)
