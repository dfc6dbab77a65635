"""Comparing two groups, against direct sums, SciPy, lifelines and R's survey package."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import lbjax as lb

from .. import reference
from ..reference import approx, mean_influences, survey_error

ROWS, RNG = np.arange(120), np.random.default_rng(3)
SECOND, PLOT = ROWS % 2 == 1, ROWS // 6
Y = 2 + reference.gamma_sample(120) + 0.7 * SECOND


def by_power(y, group, power=1, **design):
    """The bias is given as weights, so that tests of different biases share one program."""
    return lb.compare(y, group, weights=np.abs(y) ** -float(power), **design)


def test_shared_clusters_strata_and_two_biases_give_the_direct_sums():
    omega, strata = np.where(SECOND, Y, 1), ROWS // 30
    result = lb.compare(Y, np.where(SECOND, "pine", "fir"), bias=omega, cluster=PLOT, strata=strata)
    first, second = (rows / omega / np.sum(rows / omega) for rows in (~SECOND, SECOND))
    influences = mean_influences(Y, second) - mean_influences(Y, first)
    medians = [
        np.quantile(Y, 0.5 - 1e-9, weights=p, method="inverted_cdf") for p in (first, second)
    ]
    assert result.mean.value == approx((second - first) @ Y, rel=1e-4)
    assert result.mean.error == approx(survey_error(influences, PLOT, strata), rel=1e-5)
    assert result.median.value == approx(medians[1] - medians[0], rel=1e-4)
    assert result.statistic == approx(np.abs((Y[:, None] >= Y) @ (second - first)).max(), rel=1e-5)
    assert result.status == 0 and result.until == np.inf
    assert pickle.loads(pickle.dumps(result)).mean.lower == result.mean.lower


def test_plain_samples_agree_with_welch_and_with_kolmogorov_and_smirnov():
    y = RNG.normal(size=2000) + 0.1 * (second := np.arange(2000) >= 1200)
    result, parts = lb.compare(y, second, bias=None), (y[second], y[~second])
    peer, welch = stats.ks_2samp(*parts), stats.ttest_ind(*parts, equal_var=False)
    assert result.statistic == approx(peer.statistic, rel=1e-4)
    assert result.pvalue == approx(peer.pvalue, abs=3 * np.sqrt(peer.pvalue / 2048) + 1e-3)
    limits = result.mean.lower, result.mean.upper
    np.testing.assert_allclose(limits, welch.confidence_interval(), atol=1e-3)


def test_pairs_in_eight_clusters_get_the_p_value_of_all_their_swaps():
    plot = ROWS[:96] // 12
    y = RNG.normal(size=96) + 5 * RNG.normal(size=8)[plot] + 0.6 * SECOND[:96]
    signs = (y[:, None] <= y) * np.where(SECOND[:96], 1, -1)[:, None]
    of_plots = signs.reshape(8, 12, 96).sum(axis=1)
    gaps = np.abs(np.array(list(itertools.product((1, -1), repeat=8))) @ of_plots)
    swapped = gaps.max(axis=1) + 1e-3 * gaps.mean(axis=1)
    exact = np.mean(swapped >= swapped[0])
    result = by_power(y, SECOND[:96], 0, cluster=plot)
    assert result.pvalue == approx(exact, abs=3 * np.sqrt(exact / 2048) + 0.01)
    far = by_power(y + 100 * SECOND[:96], SECOND[:96], 0, cluster=plot)
    assert far.statistic == approx(1) and far.pvalue == approx(1 / 128, abs=0.005)


@pytest.mark.parametrize("changed", [0, 1, 2, 50])
def test_one_pair_that_differs_is_no_evidence(changed):
    y = np.tile(1.0 + ROWS[:60], 2) + 0.1 * (60 + changed == ROWS)
    with pytest.warns(lb.DoubtfulResultWarning, match="largely the same items"):
        assert by_power(y, ROWS >= 60, 0, cluster=ROWS % 60).pvalue == 1


def test_swapping_the_groups_mirrors_the_result():
    one, other = (by_power(Y, labels, cluster=PLOT) for labels in (SECOND, ~SECOND))
    for a, b in ((one.mean, other.mean), (one.median, other.median)):
        np.testing.assert_allclose([a.lower, a.upper], [-b.upper, -b.lower], rtol=1e-4)
    assert one.pvalue == approx(other.pvalue, abs=0.002)


@pytest.mark.slow
def test_counts_are_repeated_rows():
    y, second, counts = np.round(Y[:40]), SECOND[:40], 1 + ROWS[:40] % 5
    whole = by_power(np.repeat(y, counts), np.repeat(second, counts))
    tallied = by_power(y, second, counts=counts)
    assert tallied.mean.lower == approx(whole.mean.lower, rel=1e-4)
    assert tallied.pvalue == approx(whole.pvalue, abs=3 * float(whole.pvalue / 1024) ** 0.5 + 1e-3)


@pytest.mark.slow
def test_durations_are_compared_up_to_the_earlier_last_exit():
    lifelines, ends = pytest.importorskip("lifelines"), np.where(SECOND, 6.0, 8.0)
    y, event = np.minimum(Y, ends), ends > Y
    with pytest.warns(lb.DoubtfulResultWarning, match="only up to 6"):
        result = lb.compare(y, SECOND, event=event, bias=None)
    curves = [lifelines.KaplanMeierFitter().fit(y[r], event[r]) for r in (~SECOND, SECOND)]
    a, b = (curve.survival_function_at_times(y[y <= 6]).to_numpy() for curve in curves)
    restricted = np.minimum(Y, 6)
    assert result.until == 6 and result.statistic == approx(np.abs(a - b).max(), rel=1e-5)
    assert result.mean.value == approx(
        restricted[SECOND].mean() - restricted[~SECOND].mean(), rel=1e-4
    )
    assert result.median.value == np.inf and np.isfinite(result.median.lower)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        (ROWS % 3, r"two labels among the rows with mass, but has 3 \(0; 1; 2\).*weight of 0"),
        (["oak"] * 120, r"has 1 \('oak'\)"),
        ([None, *SECOND[1:]], "group has 1 value that is missing.*position 0"),
        (SECOND[1:], "group has length 119"),
        (np.where(ROWS == 0, "ash", "oak"), "group 'ash': .*at least two values"),
    ],
)
def test_bad_labels_are_refused(group, message):
    with pytest.raises(ValueError, match=message):
        lb.compare(Y, group)


def test_a_doubt_names_its_group_and_a_lopsided_pair_is_doubted():
    with pytest.warns(lb.DoubtfulResultWarning, match="group True: so few clusters"):
        assert by_power(Y, PLOT < 4, cluster=PLOT).status == lb.Status.FEW_CLUSTERS
    with pytest.warns(lb.DoubtfulResultWarning, match="too small for its bias"):
        assert lb.compare(Y + 9, SECOND, weights=(Y + 9) ** (-2.0 * SECOND)).status != 0
    with pytest.warns(lb.DoubtfulResultWarning, match="a group is very small"):
        assert by_power(Y, ROWS < 10, 0).status != 0


def twice(before, after, kept=True, power=0, in_a_plot=1):
    """The same 100 items on two visits, of which the second may lack some."""
    visit, item = np.divmod(np.arange(200), 100)
    weights = np.r_[np.ones(100), np.broadcast_to(kept, 100)] / np.tile(before, 2) ** power
    return lb.compare(np.r_[before, after], visit, weights=weights, cluster=item // in_a_plot)


BEFORE = np.random.default_rng(0).gamma(8, 5, 100)
AFTER = BEFORE + np.random.default_rng(1).normal(1, 0.3, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "design"),
    [
        (BEFORE, {}),
        (BEFORE + 1, {}),
        (np.r_[1, 2, AFTER[2:]], {}),
        (AFTER, {"kept": np.arange(100) < 70, "power": 2}),
        (AFTER, {"kept": np.arange(100) % 5 > 0, "power": 2, "in_a_plot": 5}),
    ],
    ids=["no change", "one change", "two renewed", "some lost", "some lost in each plot"],
)
def test_pairs_whose_difference_rests_on_few_items_are_doubted(after, design):
    with pytest.warns(lb.DoubtfulResultWarning, match="largely the same items"):
        assert twice(BEFORE, after, **design).status == lb.Status.FEW_CLUSTERS


def test_ordinary_pairs_get_the_paired_t_interval_and_no_doubt():
    mean = twice(BEFORE, AFTER).mean
    expected = stats.ttest_rel(AFTER, BEFORE).confidence_interval()
    np.testing.assert_allclose((mean.lower, mean.upper), expected, atol=2e-3)
    assert mean.status == twice(BEFORE, AFTER, power=2).status == lb.Status.OK
    assert twice(BEFORE, AFTER, kept=np.arange(100) < 70).status == lb.Status.OK


@pytest.mark.exhaustive
def test_two_species_in_plots_that_differ_much_are_not_taken_for_the_same_items():
    rng = np.random.default_rng(0)
    plot = np.arange(200) // 20
    y = np.exp(0.3 * rng.normal(size=(200, 10))[:, plot] + 0.1 * rng.normal(size=(200, 200)))
    statuses = jax.vmap(lambda y, species: lb.compare(y, species, cluster=plot).status)(
        y, rng.random(y.shape) < 0.3
    )
    assert np.mean(statuses == lb.Status.FEW_CLUSTERS) <= 0.03


@pytest.mark.slow
def test_a_batch_keeps_bad_labels_to_their_own_sample():
    groups = np.stack([7 * SECOND - 3, ROWS % 3, 0 * ROWS])
    found = jax.jit(jax.vmap(lambda group: by_power(Y, group, cluster=PLOT)))(groups)
    alone = by_power(Y, SECOND, cluster=PLOT)
    np.testing.assert_allclose(jax.tree.leaves(found[0]), jax.tree.leaves(alone), rtol=1e-4)
    assert found.status[1:].tolist() == [lb.Status.BAD_GROUPS] * 2
    assert np.isnan([found.pvalue[1:], found.mean.lower[1:], found.median.value[1:]]).all()


@pytest.mark.slow
def test_vmap_alone_compiles_once(compilations):
    pvalues = jax.vmap(lambda y: lb.compare(y, SECOND).pvalue)
    first = np.asarray(pvalues(np.stack([Y, Y[::-1]])))
    compilations.clear()
    np.testing.assert_array_equal(pvalues(np.stack([Y[::-1], Y])), first[::-1])
    assert not compilations


@pytest.mark.slow
def test_a_batch_under_jit_keeps_no_copy_of_its_values():
    y, second = jax.ShapeDtypeStruct((1000, 20_000), np.float32), np.arange(20_000) % 2
    program = jax.jit(jax.vmap(lambda y: lb.compare(y, second).mean.value)).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * y.size


@pytest.mark.exhaustive
def test_derivatives_match_finite_differences(float64):
    @jax.jit
    def figures(theta):
        design = {"weights": (1.0 + ROWS % 3) ** theta * (PLOT > 1), "bias": lambda v: v**theta}
        design |= {"cluster": PLOT, "strata": ROWS // 60}
        y = Y * (1 + theta * SECOND / 9)
        result, fit = lb.compare(y, SECOND, **design), lb.fit(y, 0.5, **design)
        each = result.mean, result.median, fit.mean_of(y**2), fit.mean_of(SECOND), fit.total_of(y)
        return [result.statistic, *([e.value, e.error, e.lower, e.upper] for e in each)]

    below, above = (np.array(jax.tree.leaves(figures(1 + step))) for step in (-1e-6, 1e-6))
    slopes = jax.tree.leaves(jax.jacrev(figures)(1.0))
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-4, atol=1e-7)


def test_the_cruise_and_the_trawl_give_the_figures_of_survey(real_table, float64):
    trees, cod = real_table("ufc_cruise.csv"), real_table("cod_lengths.csv")
    weights = trees["trees_per_ha"] * np.isin(trees["species"], ["GF", "DF"])
    firs = lb.compare(trees["dbh_cm"], trees["species"], weights=weights, cluster=trees["plot"])
    design = {"weights": cod["number"], "cluster": cod["tow"], "strata": cod["region"]}
    regions = lb.compare(cod["length"], cod["region"], **design)
    found = [(r.mean.value, r.mean.error, r.statistic) for r in (firs, regions)]
    expected = [(-3.984537, 2.208751, 0.262123), (-25.2099, 2.434483, 0.827609)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_p_value_goes_below_what_the_replications_can_show():
    pvalues = []
    for shift in (1.0, 1.4, 9.0):
        y = stats.norm.ppf((ROWS + 0.5) / 120) + shift * SECOND
        pvalues.append(by_power(y, SECOND, 0).pvalue)
        assert pvalues[-1] >= stats.ks_2samp(y[SECOND], y[~SECOND]).pvalue / 2
    assert 1 / 2049 > pvalues[1] > pvalues[2] > 0 and pvalues[2] < 1e-20
