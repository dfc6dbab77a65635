"""A short part of the calibration table, from designs that share a few compiled programs."""

import pytest

pytest.importorskip("pandas")

from benchmarks.calibration import other_columns, pairs, report
from benchmarks.calibration.cells import followed, in_classes, sampled
from benchmarks.calibration.coverage import measured

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
# This misses the bound on width, as the manual says: by area, few items decide the low quantile.
KNOWN_WIDE = {(in_classes("gamma(4)", "area", 5000).name, "10%")}


@pytest.mark.parametrize(
    ("friendly", "hard"),
    [
        (
            [sampled("gamma(4)", "length", 300)],
            [
                sampled("gamma(4, 8)", "length", 300, steps=(1, 5, 10)),
                sampled("gamma(4, 8)", "length", 300, steps=(1, 12)),
                sampled("1 + exponential", "length", 30),
                sampled("lognormal(0.6)", "length", 30),
                sampled("two peaks", "length", 30),
            ],
        ),
        pytest.param(
            # Only in the larger does the plain interval cover often enough to compare widths with.
            [
                sampled("lognormal(0.6)", "area", 300, "30"),
                sampled("gamma(4)", "area", 2000, "100"),
            ],
            [sampled("gamma(4)", "area", 177, "14 and a large one")],
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            [followed("product-limit", "gamma(3)", 200, 0.7, growth=0.3)],
            [followed("product-limit", "gamma(3)", 30, 0.3)],
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            [in_classes("gamma(4)", bias, 5000) for bias in ("length", "area")],
            [
                in_classes("gamma(4)", "area", 100),
                in_classes("log-logistic(4)", "area", 2000, above=0.09),
            ],
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["length", "area and clusters", "product-limit", "classes"],
)
def test_intervals_cover_and_friendly_samples_get_narrow_ones_without_doubt(friendly, hard):
    results = [measured(cell, 400) for cell in friendly + hard]
    assert {r.cell: missed for r in results if (missed := report.too_seldom(r))} == {}
    of_friendly = results[: len(friendly)]
    assert max(r.doubted for r in of_friendly) < 0.05
    widths = {(r.cell, k): w for r in of_friendly for k, w in report.compared_widths(r).items()}
    too_wide = {interval for interval, width in widths.items() if width > report.MOST_WIDTH}
    assert widths and too_wide == KNOWN_WIDE & set(widths)


@pytest.mark.exhaustive
def test_the_test_holds_its_level_and_differences_are_covered():
    one, both = (sampled("gamma(4)", "length", n, "8") for n in (50, 100))
    designs = (
        pairs.apart(one),
        pairs.mixed(both),
        pairs.remeasured(sampled("gamma(4)", "length", 150, "30"), 0.02),
    )
    results = [pairs.measured(pair, 1000) for pair in designs]
    assert [(r.doubted < 0.05, report.misses_of_a_pair(r)) for r in results] == [(True, {})] * 3


@pytest.mark.exhaustive
def test_means_and_totals_of_other_columns_cover():
    result = other_columns.measured(other_columns.simulated("gamma(4)", "area", 240, "30"), 400)
    assert result.doubted["volume"] < 0.05 and not report.misses_of_a_cruise(result)


@pytest.mark.exhaustive
def test_the_test_holds_its_level_when_only_one_group_is_biased():
    designs = [
        pairs.apart(sampled(density, bias, n), sampled(density, None, 100))
        for density, bias, n in (("exponential", "length", 50), ("1 + exponential", "area", 120))
    ]
    assert [report.misses_of_a_pair(pairs.measured(pair, 2000)) for pair in designs] == [{}, {}]
