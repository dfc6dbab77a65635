"""What must not matter: how a flag is coded, the order of the rows, and the origin of y."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lbjax as lb

pytestmark = pytest.mark.slow
N, ROWS = 70, np.arange(70)
seeds = st.integers(0, 10_000)
# From weights that have nothing to do with the values to those that follow from them.
slopes, noises = st.sampled_from([-0.8, -0.3, 0, 0.5]), st.sampled_from([0.0, 0.1, 0.6])


def survey(seed, slope, noise):
    """Values in 64ths, so that float32 holds them exactly from any origin."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=N) + 0.5 * rng.normal(size=14)[ROWS // 5]
    weights = np.exp(slope * z + noise * rng.normal(size=N))
    return {"y": np.round(64 * z) / 64, "weights": weights, "cluster": ROWS // 5}


@jax.jit
def of_a_fit(columns):
    """The statuses, and the limits measured from the mean. The support is the same throughout."""
    y = columns["y"]
    fit = lb.fit(**columns, bandwidth=0.4, support=(y.min() - 5, y.max() + 5))
    other = fit.mean_of(y)
    bands = fit.mean_interval(), fit.quantile_interval(0.5), other
    limits = jnp.array([(band.lower, band.upper) for band in bands])
    return jnp.stack([fit.status, fit.interval_status, other.status]), limits - fit.mean


def of_a_comparison(columns, group):
    """Outside `jit`, which shares its program with the other tests of comparisons."""
    with warnings.catch_warnings(action="ignore"):
        result = lb.compare(**columns, group=group)
    return result.status, jnp.stack([result.mean.lower, result.mean.upper]), result.pvalue


@jax.jit
def of_a_flag(columns, flag):
    found = lb.fit(**columns, bandwidth=0.4).mean_of(flag)
    return found.status, jnp.stack([found.lower, found.upper])


@given(seeds, slopes, noises, st.sampled_from([9.0, 37.0, 170.0]))
def test_with_weights_alone_the_origin_does_not_matter(seed, slope, noise, origin):
    columns = survey(seed, slope, noise)
    moved = columns | {"y": columns["y"] + origin}
    (statuses, limits), found = of_a_fit(columns), of_a_fit(moved)
    np.testing.assert_array_equal(found[0], statuses)
    np.testing.assert_allclose(found[1], limits, atol=1e-3)


@given(seeds, slopes, noises)
def test_groups_compare_alike_by_age_and_by_year_of_birth(seed, slope, noise):
    columns, group = survey(seed, slope, noise), ROWS % 2
    by_age = of_a_comparison(columns | {"y": 9 + columns["y"]}, group)
    later = of_a_comparison(columns | {"y": 1980 + columns["y"]}, group)
    by_birth = of_a_comparison(columns | {"y": 1980 - columns["y"]}, group)
    assert later[0] == by_birth[0] == by_age[0]
    np.testing.assert_allclose([later[1], -by_birth[1][::-1]], [by_age[1]] * 2, atol=1e-3)
    np.testing.assert_allclose([later[2], by_birth[2]], by_age[2], atol=2e-3)


@given(seeds, slopes, noises)
def test_the_order_of_the_rows_does_not_matter(seed, slope, noise):
    columns, order = survey(seed, slope, noise), np.random.default_rng(seed).permutation(N)
    shuffled = {name: column[order] for name, column in columns.items()}
    found = *of_a_fit(shuffled), *of_a_comparison(shuffled, order % 2)
    expected = *of_a_fit(columns), *of_a_comparison(columns, ROWS % 2)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@given(seeds, st.integers(1, N - 1), st.sampled_from([(0, 100), (1, 2), (-1, 1), (1, 0), (9, 2.5)]))
def test_a_flag_has_the_limits_of_a_share_however_it_is_coded(seed, count, codes):
    columns, flag = survey(seed, 0, 0.3), np.random.default_rng(seed).permutation(N) < count
    status, share = of_a_flag(columns, 1.0 * flag)
    found = of_a_flag(columns, np.where(flag, *codes[::-1]).astype(float))
    assert found[0] == status
    expected = np.sort(codes[0] + (codes[1] - codes[0]) * share)
    np.testing.assert_allclose(found[1], expected, atol=1e-4 * np.ptp(codes))


def test_a_flag_that_is_always_set_still_has_a_lower_limit():
    columns = survey(0, 0, 0.3)
    share, per_cent = (of_a_flag(columns, np.full(N, code))[1] for code in (1.0, 100.0))
    assert share[0] < 0.96
    np.testing.assert_allclose(per_cent, 100 * share, rtol=1e-5)


@given(seeds, st.sampled_from([(7, 3), (-1, 1)]))
def test_the_labels_of_the_groups_decide_only_the_sign(seed, labels):
    columns = survey(seed, -0.3, 0.1)
    status, limits, pvalue = of_a_comparison(columns, ROWS % 2)
    found = of_a_comparison(columns, np.array(labels)[ROWS % 2])
    assert found[0] == status and abs(found[2] - pvalue) < 1e-3
    expected = limits if labels[0] < labels[1] else -limits[::-1]
    np.testing.assert_allclose(found[1], expected, atol=1e-4)
