"""Which rows are used, and their groups, without fitting."""

import numpy as np
import pytest

from lbjax._cli.summary import clusters_of_totals

from .conftest import Y, write
from .tables import grouped

ROWS = np.arange(len(Y))


def test_a_row_missing_any_named_column_is_skipped_whole():
    w, plot, side = 1.0 + ROWS % 4, ROWS % 5, np.array(["N", "S"])[ROWS % 2]
    columns = {"w": [*w, "", 1], "plot": [*plot, 1, "NA"], "side": [*side, "N", "N"]}
    found = grouped(
        write("t.csv", y=[*Y, 1, 2], **columns), "--column y --weights w --cluster plot,side"
    )
    assert found.said.count("skipped 1 row") == 2 and found.flags.bias == "none"
    np.testing.assert_array_equal([found.used.values, found.used.design["weights"]], [Y, w])
    assert len(set(found.used.units)) == 10


def test_a_comma_or_an_equals_sign_may_be_part_of_a_name():
    name = write("t.csv", **{"y": Y, "plot,side": ROWS % 7, "a=b": 2 * Y})
    used = grouped(name, "--column y --cluster plot,side --mean-of a=b").used
    assert len(set(used.units)) == 7
    np.testing.assert_array_equal(used.others["mean_of", "a=b"], 2 * Y)


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--event", (1, 0)),
        ("--event", ("TRUE", "FALSE")),
        ("--event", ("Yes", "no")),
        ("--censored", (0, 1 + ROWS % 3)),
    ],
)
def test_events_in_each_coding(flag, words):
    found = grouped(write("t.csv", y=Y, e=np.where(ROWS % 4, *words)), f"--column y {flag} e")
    np.testing.assert_array_equal(found.used.design["event"], ROWS % 4 > 0)


def test_a_doubtful_coding_of_events_is_named():
    with pytest.raises(ValueError, match="R's coding"):
        grouped(write("t.csv", y=Y, e=1 + ROWS % 2), "--column y --event e")
    name = write("t.csv", y=Y, CNSR=ROWS % 2)
    assert "--censored" in grouped(name, "--column y --event CNSR").said


@pytest.mark.parametrize("slip", ["Oak", "oak.", "\uff4f\uff41\uff4b"])
def test_labels_that_differ_by_a_slip_are_kept_apart_with_a_remark(slip):
    found = grouped(write("t.csv", y=Y[:4], g=["oak", "ash", slip, "Ash"]), "--column y --by g")
    assert len(found.groups) == 4
    assert f"'oak' and {slip!r} in 'g' for two labels (and 1 more such pair)" in found.said


def test_groups_are_in_natural_order_and_a_skipped_total_is_none():
    name = write("t.csv", y=[1, 2, 3, ""], g=["plot 10", "plot 9", "plot 10", "Total"])
    assert [g.label for g in grouped(name, "--column y --by g").groups] == ["plot 9", "plot 10"]


def test_a_stand_is_divided_by_its_own_plots_or_not_at_all():
    def divisors(words, **columns):
        name = write("t.csv", y=Y, w=1 + ROWS % 2, **columns)
        found = grouped(name, f"--column y --weights w --cluster plot --total-of y --by g {words}")
        return clusters_of_totals(found.used, found.groups)

    plot, stand = ROWS // 4, 1 * (ROWS >= 48)
    assert divisors("", plot=plot, g=ROWS % 2) == {"0": 25, "1": 25}
    assert divisors("", plot=plot, g=stand) == {}
    assert divisors("--strata g", plot=plot - 12 * stand, g=stand) == {"0": 12, "1": 13}


def test_labels_on_only_the_first_row_of_each_plot_are_a_question():
    name = write("t.csv", y=Y, plot=np.where(ROWS % 4, "", ROWS.astype(str)))
    for codes in ("", "--missing=-999"):
        with pytest.raises(ValueError, match=r"75 rows have no label .* line 3.* fill it down"):
            grouped(name, f"--column y --cluster plot {codes}")
    name = write("t.csv", y=Y, plot=np.where(ROWS % 4, "NULL", ROWS.astype(str)))
    kept = grouped(name, "--column y --cluster plot --skip-unlabelled").used.values
    np.testing.assert_array_equal(kept, Y[::4])
    name = write("t.csv", y=Y, plot=np.where(ROWS % 4 > 1, "", (ROWS // 4).astype(str)))
    assert len(grouped(name, "--column y --cluster plot").used.values) == 50


def test_a_total_is_named_though_it_has_nothing_in_another_column():
    name = write("t.csv", plot=[*"abc", "Total"], y=[2, 3, 4, 9], z=[1, 5, 6, ""])
    with pytest.raises(ValueError, match="line 5: 9 may be a total"):
        grouped(name, "--column y --mean-of z")
