"""Checking a fit's grid against direct float64 sums."""

import numpy as np

from . import reference

WHOLE_LINE = (-np.inf, np.inf)


def assert_grid_matches(fit, y, h, kernel="gaussian", size=1024, power=1):
    x, density = fit.grid(size)
    values, counts = np.unique(y.astype(x.dtype).astype(float), return_counts=True)
    p = counts / values**power / np.sum(counts / values**power)
    expected = reference.density(values, p, x, h, kernel)
    assert len(x) == size and x[0] < y.min() and x[-1] >= values[-1]
    np.testing.assert_allclose(density, expected, atol=1e-3 * expected.max())
