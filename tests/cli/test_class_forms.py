"""The forms in which laboratories report size classes, read without fitting."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from lbjax._cli.classes import as_classes, tell_of_unlisted_sizes

from .conftest import write
from .tables import grouped


def classes(words, **columns):
    """Rows of a lower edge, an upper edge and an amount, in order, for the classes with any."""
    found = grouped(write("t.csv", **columns), f"--edges {words}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "took the totals as retained")
        edges, amounts = as_classes(found.groups[0].rows, found.flags)
    rows = np.column_stack([np.sort(edges), amounts])[amounts > 0]
    return rows[np.argsort(rows[:, 0])]


EDGES, SHARES, PASSING = [10, 20, 40, 80], [20, 50, 30], np.array([0, 20, 70, 100])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"low": EDGES[:-1], "high": EDGES[1:], "pct": SHARES}, "low,high"),
        ({"s": [*EDGES[::-1], "pan"], "g": [0, *SHARES[::-1], 0]}, "s"),
        ({"s": [*EDGES[::-1], "<10"], "g": [0, *SHARES[::-1], 0]}, "s"),
        ({"s": EDGES, "g": [*SHARES, 0]}, "s --listed lower"),
        ({"to": ["<10", *EDGES[1:], ">80.0"], "g": [0, *SHARES, 0]}, "to --listed upper"),
        ({"s": EDGES, "passing": PASSING}, "s --cumulative"),
        ({"s": EDGES[::-1], "retained": 100 - PASSING[::-1]}, "s --cumulative"),
        ({"s": EDGES, "q": [2, 2.5, 0.75, ""]}, "s --density linear"),
        (
            {"s": 2**0.5 * np.array(EDGES[:-1]), "q": SHARES / np.log(2)},
            "s --density log --listed middle",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:took the empty amounts")
def test_each_form_gives_the_same_classes(columns, words):
    expected = [[10, 20, 20], [20, 40, 50], [40, 80, 30]]
    np.testing.assert_allclose(classes(words, **columns), expected)


SIEVES, SOIL = [37.5, 19, 9.5, 2, 0.075], np.array([100, 91, 66, 30, 5])


@pytest.mark.parametrize(
    ("sieves", "totals", "words"),
    [
        (SIEVES, SOIL, ""),
        (SIEVES, SOIL / 100, ""),
        (SIEVES[1:], SOIL[1:] / 100, "--total 1"),
        (SIEVES[1:], 100 - SOIL[1:], "--total 100"),
        ([*SIEVES[1:], "pan"], [*(1 - SOIL[1:] / 100), 1], ""),
        (SIEVES[1:], SOIL[1:] / 4, "--total 25"),
    ],
)
def test_a_soil_with_a_pan_in_each_form_of_running_totals(sieves, totals, words):
    low, _, amounts = classes(f"mm --cumulative --bias volume {words}", mm=sieves, a=totals).T
    assert low.tolist() == [0, 0.075, 2, 9.5, 19]
    assert amounts / amounts.sum() == pytest.approx([0.05, 0.25, 0.36, 0.25, 0.09])


@pytest.mark.parametrize(
    ("columns", "words", "question"),
    [
        ({"mm": SIEVES[1:], "a": SOIL[1:]}, "", "--cumulative"),
        ({"mm": SIEVES[1:], "a": 100 - SOIL[1:]}, "--bias volume", "--cumulative"),
        ({"mm": SIEVES[1:], "a": SOIL[1:] / 4}, "--cumulative", "--total"),
        ({"um": [500, 250, 63], "g": [18, 39, 58.2]}, "--cumulative", "end at 58.2.* --total"),
        ({"um": [1, 2, 4], "a": [5, 55, 99.6]}, "--cumulative", "end at 99.6.* --total"),
        ({"um": [1, 2, 4], "a": [5, 55, 120]}, "--cumulative --total 100", "more than --total"),
        ({"x": [0, 1, 2, 2.5], "a": [1, 5, 2, 1]}, "--bias volume", "--phi"),
        ({"x": [-1, 0, 1], "a": [1, 5, 2]}, "", "--phi"),
        ({"mm": [1, 2, 3], "a": [1, 5, 2]}, "", "--listed"),
        ({"mm": [0, 2, 3], "a": [1, 5, 2]}, "--density log", "--listed"),
        ({"mm": [1, 2, 3], "a": [1, 5, 2], "b": [2, 5, 1]}, "", "--each-column"),
        ({"um": ["<63", 125, 250], "a": [1, 5, 2]}, "", "--listed upper"),
        ({"um": [5, 15, ">20"], "a": [1, 5, 2]}, "--listed middle", "both edges"),
        ({"um": [5, 15, "20+"], "a": [1, 5, 2]}, "--listed middle", "both edges"),
        ({"mm": [1, 2, 3], "a": [1, "", 2]}, "", "write 0"),
        ({"size": [2, 1, 500, 250, "pan"], "a": [1, 5, 9, 4, 2]}, "", "1 and 500 are out of order"),
    ],
)
def test_an_ambiguous_form_is_a_question(columns, words, question):
    with pytest.raises(ValueError, match=question):
        classes(f"{next(iter(columns))} {words}", **columns)


@pytest.mark.parametrize("name", ["W(logM)", "dw/dlogM", "retained_g", "passing"])
def test_heights_of_a_curve_are_never_taken_for_sieves(name):
    sizes = 2e5 * np.exp(np.sinh(np.linspace(-1.7, 1.7, 41)))
    columns = {"M": sizes, name: np.exp(-0.5 * (np.log(sizes / 2e5) / 0.7) ** 2)}
    with pytest.raises(ValueError, match=r"--listed .* --density"):
        classes("M", **columns)
    with warnings.catch_warnings(action="ignore"):
        low, high, amounts = classes("M --listed middle --density log", **columns).T
    assert amounts.sum() / np.sum(amounts / np.sqrt(low * high)) == pytest.approx(156_541, rel=5e-3)


@pytest.mark.parametrize("edges", ["phi", "coarse,phi"])
def test_sieves_in_phi(edges):
    columns = {"coarse": ["", -1, 0, 1], "phi": [-1, 0, 1, "pan"], "g": [1, 5, 3, 2]}
    found = classes(f"{edges} --column g --phi --bias volume", **columns)
    assert found.tolist() == [[0, 0.5, 2], [0.5, 1, 3], [1, 2, 5], [2, np.inf, 1]]


AGES, TALLY = [15, 20, 25, 30, 35, 40, 45], np.array([12, 35, 61, 70, 52, 28, 10, 40])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"lo": [0, *AGES], "hi": [*AGES, "50+"]}, "lo,hi"),
        ({"lo": [0, *AGES], "hi": [*(f"<{age}" for age in AGES), ">50"]}, "lo,hi"),
        ({"lo": ["<15", *AGES[:-1], "45+"], "hi": ["", *AGES[1:], ""]}, "lo,hi"),
        ({"lo": ["", *AGES], "hi": [*AGES, ""]}, "hi,lo"),
        ({"lo": ["", *AGES], "hi": [*AGES, ""], "n": TALLY.cumsum()}, "hi,lo --cumulative"),
        ({"to": [*AGES, "45+"]}, "to --listed upper"),
        ({"to": [*AGES, ">50"]}, "to --listed upper"),
        ({"to": [*AGES[:-1], "≤45", ">45"], "n": TALLY.cumsum()}, "to --cumulative"),
        ({"lo": [0, *AGES[:-1], ">45"], "n": TALLY[::-1].cumsum()[::-1]}, "lo --cumulative"),
    ],
)
def test_a_class_that_is_written_as_open_stays_open(columns, words):
    found = classes(f"{words} --bias none --column n", **{"n": TALLY} | columns)
    np.testing.assert_array_equal(found.T, [[0, *AGES], [*AGES, np.inf], TALLY])


def test_samples_side_by_side_are_groups_and_may_lack_a_sieve():
    columns = {"um": EDGES, "2023": PASSING, "2024": [0, 50, 100, ""], "note": ["-", "tr", "", 9]}
    for words in ("--column 2023,2024", "--each-column"):
        found = grouped(write("t.csv", **columns), f"--edges um --cumulative {words}")
        assert [group.label for group in found.groups] == ["2023", "2024"]
        assert as_classes(found.groups[1].rows, found.flags)[1].tolist() == [0, 50, 50, 0]
    assert "left out 'note'" in found.said


def test_what_a_table_may_have_left_out_is_said():
    with pytest.warns(UserWarning, match="nothing is below 32"):
        classes("um --listed lower --bias volume", um=[32, 63, 125], g=[190, 310, 220])
    name = write("t.csv", um=[1, 2, 3, 4, 1, 2, 4], n=[3, 9, 4, 1, 2, 7, 1], sp=[*"aaaabbb"])
    found = grouped(name, "--edges um --column n --by sp")
    with pytest.warns(UserWarning, match="group 'b' lacks the size 3"):
        tell_of_unlisted_sizes(found.groups, found.flags)


def test_a_row_with_an_amount_and_no_edges_is_named(lbjax):
    Path("t.csv").write_text("lo,hi,n\n0,10,4\n10,20,30\n20,30,11\n,,45\n")
    code, _, err = lbjax("fit", "t.csv", *["--edges", "lo,hi", "--counts", "n", "--bias", "none"])
    assert code and "on line 5 has neither edge" in err


def test_totals_that_fall_are_said_to_be_retained_since_mesh_numbers_look_the_same():
    found = grouped(
        write("t.csv", no=[4, 10, 40], passing=[100, 60, 20]), "--edges no --cumulative"
    )
    with pytest.warns(UserWarning, match="for mesh numbers, give the openings"):
        as_classes(found.groups[0].rows, found.flags)
