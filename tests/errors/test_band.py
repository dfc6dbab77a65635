import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax.models._model import central_range

from .. import reference

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)


@functools.partial(jax.jit, static_argnames="support")
def coverage(samples, x, truth, support=None):
    def covers(key, y):
        fit = lb.fit(y, support=support)
        bands = (fit.band(key, x, simultaneous=both, replications=300) for both in (False, True))
        return [(band.lower <= truth) & (truth <= band.upper) for band in bands]

    pointwise, simultaneous = jax.vmap(covers)(jax.random.split(KEY, len(samples)), samples)
    return pointwise.mean(), simultaneous.all(axis=1).mean()


@pytest.mark.parametrize("number", [1, 2, 5])
@pytest.mark.exhaustive
def test_bands_cover_the_true_density(number):
    model = lb.models.paper(number)
    x = np.linspace(*central_range(model, 0.05), 50)
    pointwise, simultaneous = coverage(model.sample(KEY, (300, 500)), x, model.pdf(x))
    assert 0.92 <= pointwise <= 0.98
    assert 0.88 <= simultaneous <= 0.99


@pytest.mark.exhaustive
def test_bands_cover_at_a_bound_where_the_density_jumps():
    model, x = lb.models.from_density(lambda x: jnp.exp(-x), (1, np.inf)), np.linspace(1, 1.3, 50)
    assert coverage(model.sample(KEY, (150, 500)), x, model.pdf(x), (1, np.inf))[0] >= 0.9


def test_bands_are_nested_hold_the_estimate_and_stay_open_in_the_tail():
    fit, x = lb.fit(reference.gamma_sample(100), 0.5), np.linspace(-1, 30, 64).reshape(8, 8)
    bands = fit.band(KEY, x, 0.5), fit.band(KEY, x), fit.band(KEY, x, simultaneous=True)
    lower, upper = [b.lower for b in reversed(bands)], [b.upper for b in bands]
    assert np.all(np.diff(np.stack([0 * x, *lower, fit.pdf(x), *upper]), axis=0) >= 0)
    np.testing.assert_array_equal(upper[1] > 0, x >= 0)


@pytest.mark.parametrize("far", [10.0, 5000.0])
@pytest.mark.slow
def test_a_long_sample_gives_the_band_of_its_counts(far):
    y, x = reference.awkward_sample("rounded", 5000), np.r_[np.linspace(1, 8, 30), far]
    y[0] = far
    values, counts = np.unique(y, return_counts=True)
    long, short = lb.fit(y, 0.3), lb.fit(values, 0.3, counts=counts)
    for simultaneous, tolerance in ((False, 1e-3), (True, 0.08)):
        ours, expected = (fit.band(KEY, x, simultaneous=simultaneous) for fit in (long, short))
        np.testing.assert_allclose(
            ours.upper - ours.lower, expected.upper - expected.lower, rtol=tolerance
        )
