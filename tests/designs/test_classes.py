"""Size classes, against the densities that their shares were integrated from."""

import math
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
FINE = np.arange(0.2, 40, 0.4)


@pytest.mark.parametrize("layout", ["geometric", "uneven"])
@pytest.mark.parametrize("name", cases.truths())
def test_exact_shares_give_the_density_under_each_bias(name, layout):
    for bias in cases.POWERS:
        density_error, mean_error = cases.exact_errors(cases.truths()[name], bias, 16, layout)
        assert density_error < 0.05 and mean_error < 0.001


@pytest.mark.exhaustive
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


@pytest.mark.parametrize(
    ("tallies", "tolerance"),
    [
        ([[4, 11, 22, 17, 13, 12, 6, 6, 4, 1, 1, 3, 0, 0, 0]], 0.1),
        (np.random.default_rng(0).poisson(400 * stats.gamma(3, 0, 4).pdf(FINE), (20, 100)), 0.005),
    ],
    ids=["coarse", "fine"],
)
@pytest.mark.slow
def test_a_ragged_tally_taken_as_exact_settles_near_its_midpoints(tallies, tolerance):
    for tally in tallies:
        edges = np.linspace(1, 41, len(tally) + 1)
        middles, fit = (edges[1:] + edges[:-1]) / 2, lb.fit_classes(edges, tally, bias="area")
        assert fit.status == lb.Status.OK
        assert fit.mean == approx(np.average(middles, weights=tally / middles**2), rel=tolerance)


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


SOIL = [0, 0.075, 0.15, 0.425, 2, 4.75, 9.5, 19, 37.5], [5, 4, 7, 14, 15, 21, 25, 9]
SILTY = [0, 40, 50, 63, 80, 100, 125, 250, 500], [35, 0.3, 5, 7, 8, 7, 20, 17.7]


def test_a_pan_is_allowed_on_the_amounts_own_basis():
    fit = lb.fit_classes(*SOIL, bias="volume", basis="volume")
    np.testing.assert_allclose(100 * np.diff(fit.cdf(SOIL[0])), SOIL[1], atol=0.02)
    # Straight lines between the sieves give 5.6, but the density rises through that class.
    assert fit.status == 0 and 5.6 < fit.median < 5.9
    with pytest.raises(ValueError, match=r"undetermined.*basis="):
        lb.fit_classes(*SOIL, bias="volume", basis="area")


@pytest.mark.parametrize("basis", ["area", "volume", lambda y: y**2])
def test_a_basis_is_the_same_as_turning_the_fit_to_it(basis):
    direct = lb.fit_classes(EDGES, SHARES, bias="volume", basis=basis)
    turned = lb.fit_classes(EDGES, SHARES, bias="volume").biased(basis)
    np.testing.assert_allclose([direct.mean, direct.total], [turned.mean, turned.total], rtol=1e-4)


def test_what_lies_in_a_pan_is_said_to_be_a_guess_and_is_no_spike():
    fit = lb.fit_classes(*SILTY, bias="volume", basis="volume")
    assert fit.status == lb.Status.OPEN_CLASS and fit.cdf(4.0) < 0.05
    with pytest.warns(lb.DoubtfulResultWarning, match="below 40"):
        fit.quantile(0.1)
    with pytest.warns(lb.DoubtfulResultWarning, match="partly a guess"):
        assert 119 < fit.mean < 134  # with the pan at 0, and at 40


def test_limits_claim_nothing_inside_an_open_class():
    fit, key = lb.fit_classes(*SILTY, bias=None, size=1000), jax.random.key(0)
    with pytest.warns(lb.DoubtfulResultWarning, match="its sizes are a guess"):
        d10, density = fit.quantile_interval(0.1), fit.band(key, 20.0)
        shares = fit.band(key, [20.0, 40.0], curve="cdf")
    assert (d10.lower, d10.upper, density.lower, density.upper) == (0, 40, 0, np.inf)
    assert shares.lower[0] == 0 and shares.upper[0] == shares.upper[1]
    assert shares.upper[1] - 0.35 == approx(1.96 * np.sqrt(0.35 * 0.65 / 1000), rel=0.1)


def test_a_lognormal_tail_is_continued_into_open_classes():
    edges = np.r_[0, np.geomspace(14, 50, 15), np.inf]
    fit = lb.fit_classes(edges, np.diff(TRUTH.cdf(edges)), bias=None)
    np.testing.assert_allclose(fit.cdf([10, 70]), TRUTH.cdf([10, 70]), atol=2e-3)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_rough_tables_with_open_ends_are_followed():
    rng, tables = np.random.default_rng(0), []
    for _ in range(40):
        parts = rng.integers(3, size=int(10 ** rng.uniform(2, 4.5)))
        y = rng.lognormal(rng.normal(0, 0.7, 3)[parts], rng.uniform(0.08, 0.8, 3)[parts])
        ends = np.quantile(y, [rng.choice([0.02, 0.3]), rng.choice([0.99, 0.7])])
        edges = np.r_[0, rng.choice([np.geomspace, np.linspace])(*ends, 11), np.inf]
        tables.append((edges, np.histogram(y, edges)[0]))

    def expected(edges, counts):
        fit = lb.fit_classes(edges, counts, bias=None, size=counts.sum())
        return jax.numpy.diff(fit.cdf(edges)) * counts.sum()

    edges, counts = map(np.array, zip(*tables, strict=True))
    errors = jax.jit(jax.vmap(expected))(edges, counts) - counts
    assert np.all(np.abs(errors) < 4 * np.sqrt(counts + 1) + 0.002 * counts.sum(axis=1)[:, None])


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_errors_of_weighed_items_are_their_spread_over_samples():
    edges = np.geomspace(20, 2000, 16)
    grains = np.random.default_rng(0).lognormal(np.log(150), 0.5, (400, 2000))
    grams = np.array([np.histogram(y, edges, weights=(y / 150) ** 3)[0] for y in grains])

    def means(amounts):
        fit = lb.fit_classes(edges, amounts, bias="volume", weighed=2000)
        return [(f.mean, f.mean_error) for f in (fit, fit.biased("volume"))]

    for (mean, error), power in zip(jax.jit(jax.vmap(means))(grams), (0, 3), strict=True):
        truth = 150 * np.exp(0.25 * (power + 0.5))
        assert np.mean(error) == approx(np.sqrt(np.mean((mean - truth) ** 2)), rel=0.25)
    with pytest.warns(lb.DoubtfulResultWarning, match="weighed=2000"):
        lb.fit_classes(
            edges, np.round(100 * grams[0] / grams[0].sum(), 1), bias="volume", size=2000
        )
    with pytest.raises(ValueError, match="not both"):
        lb.fit_classes(edges, grams[0], size=2000, weighed=2000)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_mean_by_volume_allows_for_coarse_grains_that_were_missed():
    edges, grains = np.geomspace(0.6, 48, 31), stats.invweibull(6).rvs((400, 2000), random_state=0)
    grams = np.array([np.histogram(y, edges, weights=y**3)[0] for y in grains])

    def interval(grams):
        fit = lb.fit_classes(edges, grams, bias="volume", basis="volume", weighed=2000)
        return fit.mean_interval()

    found, true = jax.jit(jax.vmap(interval))(grams), math.gamma(1 - 4 / 6) / math.gamma(1 - 3 / 6)
    assert np.mean((found.lower < true) & (true < found.upper)) >= 0.9


def test_size_must_fit_the_amounts_and_counts_only_the_classes_that_are_kept():
    edges, law = np.arange(10, 71, 5), stats.norm(40, 9)
    per_cent = np.round(100 * np.diff(law.cdf(edges)), 1)
    interval = lb.fit_classes(edges, per_cent, bias=None, size=480).mean_interval()
    expected = stats.t.interval(0.95, 479, 40, 9 / np.sqrt(480))
    np.testing.assert_allclose([interval.lower, interval.upper], expected, atol=0.02)
    edges, counts = np.arange(10, 71, 10), np.array([80, 80, 80, 80, 80, 80])
    with pytest.warns(lb.DoubtfulResultWarning, match="not counts"):
        lb.fit_classes(edges, [1.31, 5.74, 18.6, 27.1, 26.4, 14.2], bias=None, size=40)
    half = lb.fit_classes(edges, counts, bias=None, size=480, support=(10, 40))
    assert half.effective_size == approx(240)


def test_an_offset_changes_nothing_or_needs_float64():
    edges, amounts, x = np.arange(0, 61, 10), [10, 60, 180, 180, 60, 10], np.arange(1, 60)
    near, far = (lb.fit_classes(k + edges, amounts, bias=None).pdf(k + x) for k in (1e3, 1e5))
    np.testing.assert_allclose(far, near, atol=0.01 * near.max())
    with pytest.raises(ValueError, match="float64"):
        lb.fit_classes(1e6 + edges, amounts, bias=None)


@pytest.mark.parametrize("strays", [0, 3])
def test_a_tally_that_ends_at_a_limit_of_size_does_not_oscillate(strays):
    fit = lb.fit_classes(
        np.arange(10, 71, 10), [strays, *[1000] * 4, 0], bias=None, size=4000 + strays
    )
    d90 = fit.quantile_interval(0.9)
    np.testing.assert_allclose(fit.pdf(np.arange(21, 60)), 1 / 40, rtol=0.05)
    assert d90.lower < 56 < d90.upper


@pytest.mark.slow
@pytest.mark.parametrize("last_edge", [1, 1.1, 1.5])
def test_intervals_hold_wherever_the_sizes_end_in_a_full_class(last_edge):
    edges, truth = np.geomspace(0.02, last_edge, 16), stats.beta(3, 2)
    counts, shares = np.round(5000 * np.diff(truth.cdf(edges))), np.linspace(0.05, 0.95, 19)
    fit, x = lb.fit_classes(edges, counts, bias=None, size=counts.sum()), truth.ppf(shares)
    for band, true in (
        (fit.quantile_interval(shares), x),
        (fit.band(jax.random.key(0), x, curve="cdf"), shares),
        (fit.band(jax.random.key(0), x), truth.pdf(x)),
    ):
        assert np.all((band.lower < true) & (true < band.upper))


@pytest.mark.parametrize("side", [1, -1])
def test_intervals_hold_if_the_sizes_end_just_inside_an_open_class(side):
    truth = stats.truncnorm(*np.sort(side * np.array([-1.5, 1.25])), side * 10, 4)
    edges = np.sort(side * np.r_[np.geomspace(4, 14.35, 15), np.inf])
    counts, x = np.round(20_000 * np.diff(truth.cdf(edges))), side * np.linspace(13.2, 14.3, 7)
    fit = lb.fit_classes(edges, counts, bias=None, size=counts.sum())
    for band, true in (
        (fit.quantile_interval(truth.cdf(x)), x),
        (fit.band(jax.random.key(0), x), truth.pdf(x)),
    ):
        assert np.all((band.lower < true) & (true < band.upper))


@pytest.mark.parametrize(("largest", "last_edge"), [(25.02, np.inf), (25.2, np.inf), (25.02, 31.5)])
def test_intervals_hold_if_a_rising_density_ends_with_a_trace_of_oversize(largest, last_edge):
    """Sizes are uniform from 5 up, so the weight below y rises as y⁴."""
    edges, q = np.array([5, 6.3, 8, 10, 12.5, 16, 20, 25, last_edge]), np.array([0.1, 0.5, 0.9])
    grams, whole = np.diff(np.minimum(edges, largest) ** 4), largest**4 - 5**4
    fit = lb.fit_classes(edges, grams, bias="volume", basis="volume", weighed=20_000)
    for band, true in (
        (fit.mean_interval(), 0.8 * (largest**5 - 5**5) / whole),
        (fit.quantile_interval(q), (5**4 + q * whole) ** 0.25),
    ):
        assert np.all((band.lower < true) & (true < band.upper))


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("largest", [26, 26.6, 27.3])
def test_bands_hold_if_a_rising_density_stops_inside_its_last_class(largest, side):
    """The share below y rises as y⁴, as that of a crusher's product does by weight."""
    edges, y = np.geomspace(5, 28, 16), np.linspace(22, largest - 0.1, 19)
    whole, key = largest**4 - 5**4, jax.random.key(0)
    counts = np.round(2000 * np.diff(np.minimum(edges, largest) ** 4) / whole)
    fit = lb.fit_classes(side * edges, counts, bias=None, size=counts.sum())
    for curve, true in (
        ("cdf" if side > 0 else "survival", (y**4 - 5**4) / whole),
        ("pdf", 4 * y**3 / whole),
    ):
        band = fit.band(key, side * y, curve=curve, simultaneous=True)
        assert np.all((band.lower < true) & (true < band.upper))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_band_holds_a_shoulder_that_the_curve_smooths_away():
    edges, x = np.r_[np.geomspace(1, 10.4, 15), np.inf], np.linspace(3, 9.8, 19)
    peak, shoulder = stats.gamma(12, scale=0.4), stats.norm(8.5, 1.6)
    shares = np.diff(3 * peak.cdf(edges) + shoulder.cdf(edges))
    counts = np.random.default_rng(0).multinomial(500, shares / shares.sum(), 100)

    def whole_band(counts):
        fit = lb.fit_classes(edges, counts, bias=None, size=500)
        return fit.band(jax.random.key(0), x, simultaneous=True)

    band, true = jax.jit(jax.vmap(whole_band))(counts), (3 * peak.pdf(x) + shoulder.pdf(x)) / 4
    assert np.mean(np.all((band.lower < true) & (true < band.upper), axis=1)) >= 0.9


@pytest.mark.parametrize(
    ("edges", "truth"),
    [
        ([1, *range(20, 53, 4), 90], stats.lognorm(0.35, scale=25)),
        ([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 300], stats.lognorm(0.5, scale=10)),
    ],
)
def test_a_wide_end_class_is_no_limit_of_size(edges, truth):
    shares, q = np.diff(truth.cdf(edges)), np.array([0.1, 0.5, 0.9])
    draws = np.random.default_rng(0).multinomial(3000, shares / shares.sum(), 10)
    for counts in draws:
        fit = lb.fit_classes(edges, counts, bias=None, size=3000)
        np.testing.assert_allclose(fit.quantile(q), truth.ppf(q), rtol=0.06)
    np.testing.assert_allclose(
        lb.fit_classes(edges, shares, bias=None).quantile(q), truth.ppf(q), rtol=0.01
    )


@pytest.mark.parametrize("size", [None, 300])
def test_noise_does_not_turn_the_curve_up_in_a_wide_first_class(size):
    counts = [70, 38, 43, 65, 36, 26, 13, 8, 1, 0]
    fit = lb.fit_classes([1, *range(20, 53, 4), 60], counts, bias=None, size=size)
    heights = np.asarray(fit.pdf(np.arange(2, 19)))
    assert np.all(np.diff(heights) >= 0) and np.all(np.diff(heights[heights > 0]) > 0)
    assert heights[-1] > 0.01
    assert fit.quantile(0.1) == approx(stats.weibull_min(3.6, scale=30).ppf(0.1), rel=0.2)


def test_doubt_about_the_inside_of_a_class_stays_near_that_class():
    edges = np.array([0.1, *range(5, 46, 5), 100])
    counts = np.round(3000 * np.diff(stats.expon(0.1, 12).cdf(edges)))
    interval = lb.fit_classes(edges, counts, bias=None, size=counts.sum()).quantile_interval(0.1)
    assert interval.lower < stats.expon(0.1, 12).ppf(0.1) < interval.upper < 10


def test_an_empty_open_class_may_hold_grains_that_the_sample_missed():
    edges = [0, 63, 90, 125, 180, 250, 355, 500, 710, 1000, np.inf]
    grams = [0.45, 1.4, 3.26, 8.91, 13.79, 18.85, 21.13, 17.71, 14.5, 0]
    with warnings.catch_warnings(action="ignore", category=lb.DoubtfulResultWarning):
        fit = lb.fit_classes(edges, grams, bias="volume", basis="volume", weighed=3511)
        interval = fit.mean_interval()
    assert interval.lower < stats.lognorm(0.7, scale=90 * np.exp(3 * 0.49)).mean() < interval.upper


def test_the_mean_is_less_sure_where_most_items_are_in_the_class_from_0():
    edges, truth = np.r_[np.arange(0, 51, 10), np.inf], stats.lognorm(0.8, scale=8)
    counts = np.round(20_000 * np.diff(truth.cdf(edges)))
    with pytest.warns(lb.DoubtfulResultWarning, match="three classes"):
        interval = lb.fit_classes(edges, counts, bias=None, size=counts.sum()).mean_interval()
    assert interval.lower < truth.mean() < interval.upper


def test_no_number_of_items_makes_the_sizes_in_an_open_class_known():
    truth = stats.fisk(4)
    edges = np.r_[np.geomspace(0.05, truth.isf(0.05), 15), np.inf]
    counts = np.round(200_000 * np.diff(truth.cdf(edges)))
    interval = lb.fit_classes(edges, counts, bias=None, size=counts.sum()).mean_interval()
    assert interval.lower < truth.mean() < interval.upper


def test_a_bound_that_parts_a_class_warns():
    with pytest.warns(lb.DoubtfulResultWarning, match="keeps all of its amount"):
        lb.fit_classes(np.r_[1, EDGES], np.r_[1e-4, SHARES], bias="volume", support=(5, np.inf))


def two_peaks(x):
    return (stats.gamma(8).cdf(x) + stats.gamma(50, scale=0.4).cdf(x)) / 2


def test_the_limits_of_a_median_beside_an_edge_between_two_peaks_hold_it():
    edges = np.geomspace(1.1, 33.8, 9)
    counts = np.round(50_000 * np.diff(two_peaks(edges)))
    fit = lb.fit_classes(edges, counts, bias=None, size=counts.sum())
    median = fit.quantile_interval(0.5)
    assert 0.47 < two_peaks(median.lower) < 0.5 < two_peaks(median.upper) < 0.53


def test_the_means_interval_leans_as_that_of_the_raw_values_does():
    edges, y = np.geomspace(0.05, 20, 17), stats.lognorm(0.8).ppf((np.arange(100) + 0.5) / 100)
    fits = (
        lb.fit(y, bias=None),
        lb.fit_classes(edges, np.histogram(y, edges)[0], bias=None, size=100),
    )
    raw, of_classes = (
        (fit.mean_interval().upper - fit.mean) / (fit.mean - fit.mean_interval().lower)
        for fit in fits
    )
    assert raw > 1.15 and of_classes == approx(raw, rel=0.15)


@pytest.mark.parametrize(("count", "status"), [(6, "WIDE_CLASSES"), (15, "OK")])
def test_classes_that_can_hide_a_peak_are_doubted(count, status):
    edges = np.geomspace(1.1, 33.8, count + 1)
    counts = np.round(500 * np.diff(two_peaks(edges)))
    fit = lb.fit_classes(edges, counts, bias=None, size=counts.sum())
    with warnings.catch_warnings(record=True, action="always") as caught:
        d90 = fit.quantile_interval(0.9)
    turned = pickle.loads(pickle.dumps(fit.biased("length")))
    assert fit.status == fit.interval_status == turned.interval_status == lb.Status[status]
    assert any("three classes" in str(w.message) for w in caught) == (status != "OK")
    assert two_peaks(d90.lower) < 0.9 < two_peaks(d90.upper)
    assert lb.fit_classes(edges, counts, bias=None).status == lb.Status.OK


@pytest.mark.parametrize("size", [None, 10_000_000])
def test_a_pan_that_is_closed_just_above_0_is_still_doubted_by_number(size):
    def table(low):
        edges = np.r_[low, np.arange(20, 161, 20)]
        by_volume = np.diff(stats.gamma(4, scale=20).cdf(edges))  # of an exponential population
        return edges, np.round(1e7 * by_volume / by_volume.sum())

    with pytest.warns(lb.DoubtfulResultWarning, match="how many items"):
        fit = lb.fit_classes(*table(0.1), bias="volume", size=size)
    assert fit.status == fit.interval_status == lb.Status.WIDE_CLASSES
    assert fit.biased("length").status == lb.Status.WIDE_CLASSES
    assert lb.fit_classes(*table(0.1), bias="volume", basis="volume").status == lb.Status.OK
    narrow = lb.fit_classes(*table(10), bias="volume", size=size)
    assert narrow.status == lb.Status.OK
    assert narrow.mean == approx(stats.truncexpon(7.5, 10, 20).mean(), rel=0.01)


@pytest.mark.parametrize("size", [None, 100_000])
@pytest.mark.parametrize("beyond", [[], [np.inf]])
def test_a_mean_that_leans_on_a_very_wide_last_class_is_doubted(size, beyond):
    truth = stats.truncpareto(2, 30, scale=5)  # no size is above 150

    def by_number(last):
        edges = np.r_[5, 6, 7.5, 10, 15, 20, 30, 45, 65, last, beyond]
        return lb.fit_classes(
            edges, np.round(1e5 * np.diff(truth.cdf(edges))), bias=None, size=size
        )

    wide = by_number(1000)
    assert wide.status == lb.Status.OK and wide.mean == approx(truth.mean(), rel=0.02)
    doubt = jax.jit(lambda fit: fit.biased("volume").status)(wide)
    assert doubt == lb.Status.WIDE_CLASSES or (size and doubt == lb.Status.HEAVY_MASSES)
    with pytest.warns(lb.DoubtfulResultWarning, match="very wide last class"):
        assert wide.biased("volume").mean > 60
    if not (size or beyond):
        narrow = by_number(150).biased("volume")
        assert narrow.status == lb.Status.OK and narrow.mean == approx(77.5, rel=0.01)


@pytest.mark.parametrize(("low", "finest"), [(0, 0.3), (0.1, 10)])
def test_a_function_that_undoes_the_bias_cannot_count_a_pan_either(low, finest):
    edges, grams = [low, 63, 125, 250, 500, 1000], [finest, 10, 35, 40, 10]
    by_volume = lb.fit_classes(edges, grams, bias="volume", basis="volume")
    with pytest.warns(lb.DoubtfulResultWarning, match="how many items"):
        assert by_volume.biased(lambda y: y**-3.0).status != lb.Status.OK
    traced = jax.jit(lambda fit: fit.biased(lambda y: y**-3.0).interval_status)(by_volume)
    assert traced == lb.Status.WIDE_CLASSES
    assert by_volume.biased(lambda y: y**0.5).status == lb.Status.OK
    above = lb.fit_classes(edges[1:], grams[1:], bias="volume", basis="volume")
    by_number = lb.fit_classes(edges[1:], grams[1:], bias="volume")
    assert above.biased(lambda y: y**-3.0).mean == approx(by_number.mean, rel=1e-4)


def test_weighed_items_that_fill_many_classes_are_not_doubted_for_the_weight_of_three():
    edges, y = np.geomspace(0.05, 2.4, 16), stats.weibull_min(3).ppf(np.arange(0.5, 2000) / 2000)
    grams = np.histogram(y, edges, weights=y**3)[0]
    fit = lb.fit_classes(edges, grams, bias="volume", weighed=2000)
    assert np.sort(grams)[-3:].sum() > 5 / 6 * grams.sum() and fit.status == lb.Status.OK


def test_a_class_that_stands_alone_is_no_spike():
    edges = np.geomspace(10, 1000, 13)
    fit = lb.fit_classes(edges, [1, 8, 25, 30, 12, 2, 0, 0, 0, 5, 0, 0], bias=None)
    assert fit.survival(np.sqrt(edges[9] * edges[10])) == approx(2.5 / 83, rel=0.05)
