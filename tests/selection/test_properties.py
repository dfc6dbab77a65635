import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import lbjax as lb

from .. import reference
from ..reference import approx

pytestmark = [
    pytest.mark.parametrize("method", reference.METHODS),
    pytest.mark.filterwarnings("ignore::lbjax.DoubtfulResultWarning"),
]
seeds = st.integers(0, 2**16)
# Either side of the length at which exact sums give way to binning.
sizes = st.integers(10, 128) | st.integers(300, 512)


def bandwidth(y, method, **options):
    return float(lb.select_bandwidth(y, method, **options).bandwidth)


@given(seeds, sizes, st.floats(-9, 9))
@example(0, 100, -9.0)
@example(0, 500, 9.0)
def test_bandwidths_scale_with_the_data(method, seed, n, exponent):
    y, c = reference.gamma_sample(n, seed), 10**exponent
    scaled = bandwidth(c * y, method, bias="area") / c
    assert scaled == approx(bandwidth(y, method, bias="area"), rel=1e-3)


@given(seeds, sizes)
def test_order_changes_nothing(method, seed, n):
    y = reference.gamma_sample(n, seed)
    assert bandwidth(np.sort(y), method, bias="area") == approx(
        bandwidth(y, method, bias="area"), rel=1e-3
    )


@given(seeds, st.floats(-9, 9))
def test_the_scale_of_the_bias_changes_nothing(method, seed, exponent):
    y = reference.gamma_sample(100, seed)
    rescaled = bandwidth(y, method, bias=lambda v: 10**exponent * v**2)
    assert rescaled == approx(bandwidth(y, method, bias="area"), rel=1e-3)


@given(seeds)
def test_counts_equal_repetition_and_zero_equals_removal(method, seed):
    y, counts = reference.gamma_sample(60, seed), np.random.default_rng(seed).integers(0, 4, 60)
    counted = bandwidth(np.where(counts > 0, y, np.nan), method, bias="area", counts=counts)
    assert counted == approx(bandwidth(np.repeat(y, counts), method, bias="area"), rel=1e-3)


@pytest.mark.exhaustive
def test_counts_too_large_for_an_integer_square(method):
    values, counts = np.unique(
        np.round(reference.gamma_sample(60_000), 1) + 0.1, return_counts=True
    )
    choose = jax.jit(
        lambda y, c: lb.select_bandwidth(y, method, counts=c, bounds=(0.1, 1)).bandwidth
    )
    repeated = bandwidth(np.repeat(values, counts), method, bounds=(0.1, 1))
    assert choose(values, counts) == approx(repeated, rel=1e-2)
