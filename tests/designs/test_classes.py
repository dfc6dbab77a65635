"""Size classes, against the densities that their shares were integrated from."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb
from benchmarks import classes as cases

from ..reference import approx

EDGES = np.geomspace(4, 400, 17)
TRUTH, BY_VOLUME = stats.lognorm(0.5, scale=25), stats.lognorm(0.5, scale=25 * np.exp(0.75))
SHARES = np.diff(BY_VOLUME.cdf(EDGES))


@pytest.mark.parametrize("layout", ["geometric", "uneven"])
@pytest.mark.parametrize("name", cases.truths())
def test_exact_shares_give_the_density_under_each_bias(name, layout):
    for bias in cases.POWERS:
        density_error, mean_error = cases.exact_errors(cases.truths()[name], bias, 16, layout)
        assert density_error < 0.05 and mean_error < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("bias", ["length"])
def test_counted_items_do_nearly_as_well_as_raw_values(bias):
    compare = cases.counted_errors(bias)
    assert max(compare(density, 40)[0] for density in cases.truths().values()) <= 1.3


def test_each_share_is_given_back_whatever_the_order_and_total():
    amounts = np.random.default_rng(0).uniform(1, 9, 16) * (np.arange(16) % 7 != 3)
    for order, total in ((1, 1), (-1, 1e30)):
        fit = lb.fit_classes(EDGES[::order], amounts[::order] * total, bias="length")
        back = np.diff(fit.biased("length").cdf(EDGES))
        np.testing.assert_allclose(back, amounts / amounts.sum(), atol=2e-4)
        assert fit.pdf(np.geomspace(1, 500, 999)).min() >= 0


def test_sizes_on_each_basis_follow_hatch_and_choate():
    fit = pickle.loads(pickle.dumps(lb.fit_classes(EDGES, SHARES, bias="volume")))
    np.testing.assert_allclose(
        fit.biased("volume").quantile([0.1, 0.9]), BY_VOLUME.ppf([0.1, 0.9]), rtol=1e-3
    )
    assert fit.biased("area").mean == approx(TRUTH.moment(3) / TRUTH.moment(2), rel=1e-3)
    with pytest.raises(ValueError, match="need size"):
        fit.band(jax.random.key(0), 20.0)


def test_any_fit_turns_to_another_basis():
    y = np.random.default_rng(0).gamma(4, size=100)
    sampled = lb.fit(y, 0.5).biased("length")
    assert sampled.mean == approx(y.mean(), rel=1e-5) and sampled.total == approx(100, rel=1e-5)
    assert sampled.mean_error == approx(stats.sem(y), rel=1e-4)


def test_open_classes_at_both_ends():
    edges = np.r_[0, np.linspace(12, 60, 15), np.inf]
    fit = lb.fit_classes(edges, np.diff(TRUTH.cdf(edges)), bias=None)
    assert fit.mean == approx(TRUTH.mean(), rel=0.01)


def test_counts_have_the_error_of_their_mean_and_are_not_guessed():
    counts = np.round(5000 * np.diff(TRUTH.cdf(EDGES)))
    fit = lb.fit_classes(EDGES, counts, bias=None, size=5000)
    assert fit.mean_error == approx(TRUTH.std() / np.sqrt(5000), rel=0.05)
    np.testing.assert_allclose(fit.pdf([20, 40, 63]), TRUTH.pdf([20, 40, 63]), rtol=0.01)
    assert lb.fit_classes(EDGES, counts, bias=None).effective_size == np.inf


def test_a_batch_keeps_a_bad_table_to_itself():
    batch = np.stack([SHARES, -SHARES])
    fits = jax.jit(jax.vmap(lambda a: lb.fit_classes(EDGES, a, bias="volume")))(batch)
    assert fits.status.tolist() == [0, lb.Status.BAD_CLASSES]
    assert fits.mean[0] == approx(TRUTH.mean(), rel=1e-3) and np.isnan(fits.mean[1])


def test_an_answer_that_hangs_on_rounding_warns():
    with pytest.warns(lb.DoubtfulResultWarning, match="rounding of a few fine classes"):
        lb.fit_classes(EDGES, np.round(100 * SHARES), bias="volume")


@pytest.mark.parametrize(
    ("edges", "amounts", "message"),
    [
        ([1, 2, 3], [1, 2, 3], "3 classes need 4 edges"),
        ([1, 3, 2, 4], [1, 2, 3], "from 3 to 2, at position 1, is empty or overlaps"),
        ([[1, 2], [2.5, 3]], [1, 2], "from 2.5 to 3, at position 1, leaves a gap"),
        ([[2, 3], [1, 2.5]], [1, 2], "from 2.5 to 1, at position 1, overlaps"),
        ([1, 2, 3], [1, -2], "from 2 to 3, at position 1, has a negative"),
        ([1, 2, 3], [0, 0], "every amount is 0"),
        ([0, 40, 80], [1, 2], r"from 0 to 40 .* undetermined.* support=\(40, inf\)"),
    ],
)
def test_errors_name_the_class(edges, amounts, message):
    with pytest.raises(ValueError, match=message):
        lb.fit_classes(edges, amounts, bias="volume")


def test_the_sieve_sample_above_its_pan(real_table):
    sieves = real_table("sieve.csv")
    with warnings.catch_warnings(action="ignore"):
        fit = lb.fit_classes(
            np.r_[np.inf, sieves["sieve_um"]],
            sieves["retained_g"],
            bias="volume",
            support=(40, np.inf),
        )
    assert fit.mean == approx(86.79, rel=0.02)  # by geometric midpoints
