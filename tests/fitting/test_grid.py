import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..grids import WHOLE_LINE, assert_grid_matches
from ..reference import approx

pytestmark = pytest.mark.optimised


def assert_grid_is_true(y, h, kernel="gaussian", size=1024):
    assert_grid_matches(lb.fit(y, h, kernel=kernel, support=WHOLE_LINE), y, h, kernel, size)


@pytest.mark.parametrize("kind", ["gamma", "lognormal", "outlier", "rounded"])
@pytest.mark.parametrize("h", [0.003, 0.05, 0.4, 20.0])
@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_the_grid_holds_true_values_however_coarse_it_is(kind, h):
    y = reference.awkward_sample(kind, 5000)
    assert_grid_is_true(y, h)


@pytest.mark.parametrize("kernel", reference.KERNELS[1:])
def test_every_kernel(kernel):
    for kind, h in (("gamma", 0.7123), ("rounded", 0.7123), ("gamma", 0.0513)):
        assert_grid_is_true(reference.awkward_sample(kind, 5000), h, kernel, size=300)


@pytest.mark.parametrize("size", [2, 100, 20_000])
def test_any_size(size):
    assert_grid_is_true(reference.gamma_sample(600), 0.3, size=size)


@pytest.mark.filterwarnings("ignore:many values are ties")
@pytest.mark.slow
def test_float32_sums_of_ten_million_values_in_a_few_bins():
    y = np.random.default_rng(0).choice([1.1, 1.7, 2.3, 9.0], 10**7, p=[0.9, 0.05, 0.049, 0.001])
    assert_grid_is_true(y, 0.2)
    fit, p = lb.fit(y, "rule_of_thumb"), reference.masses(y)
    ours = fit.mean, fit.effective_size, fit.bandwidth
    np.testing.assert_allclose(ours, (p @ y, 1 / (p @ p), reference.rule_of_thumb(y, p)), rtol=1e-4)
    assert lb.density(y, 1.1, 0.2) == approx(reference.density(y, p, [1.1], 0.2)[0], rel=1e-4)
    x = np.array([1.2, 1.8, 2.4])
    np.testing.assert_allclose(lb.density(y, x, 0.2), reference.density(y, p, x, 0.2), rtol=1e-4)
    np.testing.assert_allclose(lb.cdf(y, x), [p[y <= point].sum() for point in x], rtol=1e-4)
