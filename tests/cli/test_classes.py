"""Size classes, in the forms in which laboratories report them."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from .conftest import printed, write

EDGES, BY_VOLUME = np.geomspace(10, 1000, 15), stats.lognorm(0.4, scale=100)
PASSING = 100 * BY_VOLUME.cdf(EDGES)
PASSING[[0, -1]] = 0, 100


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"low": EDGES[:-1], "high": EDGES[1:], "pct": np.diff(PASSING)}, "--edges low,high"),
        ({"sieve": [*EDGES[::-1], "pan"], "g": [0, *np.diff(PASSING)[::-1], 0]}, "--edges sieve"),
        ({"sieve": [*EDGES[::-1], "<10"], "g": [0, *np.diff(PASSING)[::-1], 0]}, "--edges sieve"),
        (
            {"to": ["<10", *EDGES[1:], ">1000.0"], "g": [0, *np.diff(PASSING), 0]},
            "--edges to --listed upper",
        ),
        ({"sieve": EDGES, "passing": PASSING}, "--edges sieve --cumulative"),
        ({"sieve": EDGES[::-1], "retained": 100 - PASSING[::-1]}, "--edges sieve --cumulative"),
    ],
)
def test_each_layout_of_classes_gives_the_same_sizes(lbjax, columns, flags):
    summary = json.loads(
        lbjax("fit", write("t.csv", **columns), "--bias", "volume", "--json", *flags.split())[1]
    )
    assert summary["bases"]["volume"]["d90"] == pytest.approx(BY_VOLUME.ppf(0.9), rel=2e-3)
    assert summary["bases"]["area"]["mean"] == pytest.approx(
        1 / BY_VOLUME.expect(lambda y: 1 / y), rel=2e-3
    )
    assert summary["mean_error"] is None


def fitted(lbjax, flags, **columns):
    code, out, err = lbjax("fit", write("t.csv", **columns), "--json", *flags.split())
    assert code == 0, err
    return json.loads(out), err


SIEVES = [37.5, 19, 9.5, 4.75, 2, 0.425, 0.15, 0.075]
SOIL = np.array([100, 91, 66, 45, 30, 16, 9, 5])


@pytest.mark.parametrize(
    ("sieves", "totals", "flags"),
    [
        (SIEVES, SOIL, ""),
        (SIEVES[1:], SOIL[1:] / 100, ""),
        (SIEVES[1:], 100 - SOIL[1:], ""),
        ([*SIEVES[1:], "pan"], [*(1 - SOIL[1:] / 100), 1], ""),
        (SIEVES[1:], SOIL[1:] / 4, "--total 25"),
    ],
)
def test_a_soil_with_a_pan_in_each_form_of_running_totals(lbjax, sieves, totals, flags):
    found, _ = fitted(lbjax, f"--edges mm --cumulative --bias volume {flags}", mm=sieves, a=totals)
    assert found["bases"]["volume"]["d50"] == pytest.approx(5.6, rel=0.05)
    assert found["pan"] == pytest.approx({"edge": 0.075, "share": 0.05})
    assert [sizes["above"] for sizes in found["bases"].values()] == [0.075, 0.075, 0.075, None]


@pytest.mark.parametrize(
    ("columns", "flags", "question"),
    [
        ({"mm": SIEVES[1:], "a": SOIL[1:]}, "", "--cumulative"),
        ({"mm": SIEVES[1:], "a": 100 - SOIL[1:]}, "--bias volume", "--cumulative"),
        ({"mm": SIEVES[1:], "a": SOIL[1:] / 4}, "--cumulative", "--total"),
        ({"phi": [1, 2, 3], "a": [1, 5, 2]}, "", "--phi"),
        ({"midpoint": [1, 2, 3], "a": [1, 5, 2]}, "", "--listed"),
        ({"mm": [1, 2, 3], "a": [1, 5, 2]}, "--density log", "--listed"),
        ({"mm": [1, 2, 3], "a": [1, 5, 2], "b": [2, 5, 1]}, "", "--each-column"),
        ({"um": ["<63", 125, 250], "a": [1, 5, 2]}, "", "--listed upper"),
        ({"um": [5, 15, ">20"], "a": [1, 5, 2]}, "--listed middle", "both edges"),
        ({"um": [5, 15, "20+"], "a": [1, 5, 2]}, "--listed middle", "both edges"),
        ({"no": [4, 10, 20], "passing": [100, 60, 5]}, "--cumulative", "mesh numbers"),
        ({"mm": [1, 2, 3], "a": [1, "", 2]}, "", "write 0"),
        ({"size": [2, 1, 500, 250, "pan"], "a": [1, 5, 9, 4, 2]}, "", "1 and 500 are out of order"),
    ],
)
def test_an_ambiguous_form_is_a_question(lbjax, columns, flags, question):
    code, _, err = lbjax(
        "fit", write("t.csv", **columns), "--edges", next(iter(columns)), *flags.split()
    )
    assert code == 1 and question in err


def test_only_what_the_data_determine_is_printed_and_written(lbjax, tmp_path):
    sieves, grams = ["pan", 40, 50, 63, 80, 100, 125, 250], [35, 0.3, 5, 7, 8, 7, 20, 17.7]
    flags = "--edges um --bias volume --basis volume"
    found, _ = fitted(lbjax, flags + " --out d.csv --plot d.svg", um=sieves, g=grams)
    sizes = found["bases"]["volume"]
    assert (sizes["d10"], sizes["d90"], sizes["limits"]["d10"]) == (None, None, [0, 40])
    x, density = np.loadtxt(tmp_path / "d.csv", delimiter=",", skiprows=1).T
    assert x[0] > 40 and x[-1] < 250 and np.trapezoid(density, x) == pytest.approx(0.473, abs=0.015)
    out = lbjax("fit", "t.csv", *flags.split())[1]
    assert (
        out.splitlines()[-1].split()[:7]
        == f"by volume below 40 {sizes['d50']:.5g} above 250".split()
    )
    assert "by number, above 40" in out


@pytest.mark.parametrize("edges", ["phi", "coarse,phi"])
def test_sieves_in_phi(lbjax, edges):
    phi = np.arange(-1, 4.1, 0.5)
    grams = np.diff(np.r_[0, stats.norm(1.5, 0.7).cdf(phi), 1])
    columns = {"coarse": ["", *phi], "phi": [*phi, "pan"], "g": grams}
    found, _ = fitted(lbjax, f"--edges {edges} --column g --phi --bias volume", **columns)
    sizes = found["bases"]["volume"]
    assert (sizes["mean_phi"], sizes["std_phi"], sizes["d50"]) == pytest.approx(
        (1.5, 0.7, 2**-1.5), rel=1e-3
    )


def test_densities_at_edges_and_at_middles(lbjax):
    truth, edges = stats.lognorm(0.7, scale=0.8), np.array([0.3, 0.5, 1, 2.5, 5, 10])
    columns = {"Dp": edges, "dN/dlogDp": [*np.diff(truth.cdf(edges)) / np.diff(np.log(edges)), ""]}
    assert "--density" in fitted(lbjax, "--edges Dp --bias none", **columns)[1]
    found, _ = fitted(lbjax, "--edges Dp --bias none --density log", **columns)
    assert found["median"] == pytest.approx(truth.ppf(truth.cdf([0.3, 10]).mean()), rel=0.01)
    x = np.geomspace(0.03, 20, 40)
    for per, heights in (("log", x * truth.pdf(x)), ("linear", truth.pdf(x))):
        found, _ = fitted(
            lbjax, f"--edges x --bias none --density {per} --listed middle", x=x, q=heights
        )
        assert found["median"] == pytest.approx(0.8, rel=1e-3)


def test_samples_side_by_side_are_groups_and_may_lack_a_sieve(lbjax):
    finer = stats.lognorm(0.4, scale=70)
    columns = {"um": EDGES, "2023": PASSING, "2024": [*100 * finer.cdf(EDGES[:-1]), ""]}
    flags = "--edges um --cumulative --bias volume --basis volume --plot d.svg --layout panels"
    found, _ = fitted(lbjax, f"{flags} --each-column", **columns)
    assert [group["median"] for group in found["groups"].values()] == pytest.approx(
        [100, 70], rel=2e-3
    )
    assert fitted(lbjax, f"{flags} --column 2023,2024", **columns)[0] == found


def test_a_tally_under_a_bias_is_counted_above_its_pan(lbjax):
    name = write("t.csv", low=[0, 10, 20, 30, 40], high=[10, 20, 30, 40, ""], n=[3, 30, 41, 17, 9])
    flags = "fit", name, "--edges", "low,high", "--counts", "n"
    whole, above = lbjax(*flags)[1], lbjax(*flags, "--support", "10,inf")[1]
    assert (printed(whole, "n"), printed(above, "n")) == (100, 97) and "95% interval" in above
    assert printed(whole, "standard error") == printed(above, "standard error")
    assert "by number, above 10" in whole


def test_limits_on_another_basis_hold_the_truth(lbjax):
    sieves = np.array([0, 63, 90, 125, 180, 250, 355, 500])
    shares = np.diff(stats.lognorm(0.5, scale=70).cdf([*sieves, np.inf])).round(4)
    found, _ = fitted(lbjax, "--edges s --bias none --per-class", s=sieves, a=shares)
    for power, sizes in enumerate(list(found["bases"].values())[:3]):
        low, high = sizes["limits"]["d10"]
        assert low <= stats.lognorm(0.5, scale=70 * np.exp(power / 4)).ppf(0.1) <= high


AGES, TALLY = [15, 20, 25, 30, 35, 40, 45], np.array([12, 35, 61, 70, 52, 28, 10, 40])


@pytest.mark.parametrize(
    ("columns", "flags"),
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
def test_a_class_that_is_written_as_open_stays_open(lbjax, columns, flags):
    found, _ = fitted(lbjax, f"--bias none --column n --edges {flags}", **{"n": TALLY} | columns)
    assert found["open_class"] == pytest.approx({"edge": 45, "share": 40 / 308})
    assert found["median"] == pytest.approx(25 + 5 * 46 / 70, abs=0.1)


@pytest.mark.parametrize(
    ("columns", "flags", "said"),
    [
        ({"um": [32, 63, 125], "pct": [19, 31, 22]}, "--bias none", "72, as the whole"),
        ({"um": ["pan", 32, 63], "pct": [19, 31, 22]}, "--bias volume", "72, as the whole: if"),
        ({"um": [32, 63, 125], "pct": [39, 51, 37]}, "--bias none", "127, as the whole, though"),
        ({"um": [0, 32, 63], "% retained": [80, 51, 9]}, "--cumulative", "should reach 100"),
        ({"um": [32, 63, 125], "g": [190, 310, 220]}, "--bias volume", "nothing below 32"),
        ({"um": [1, 2, 3], "A": [1, 5, 2], "B": ["-", "tr", 9]}, "--each-column", "left out 'B'"),
        (
            {"um": [1, 2, 3, 4, 1, 2, 4], "n": [3, 9, 4, 1, 2, 7, 1], "sp": [*"aaaabbb"]},
            "--column n --by sp",
            "group 'b' lacks the size 3",
        ),
    ],
)
def test_what_a_table_may_have_left_out_is_said(lbjax, columns, flags, said):
    assert said in fitted(lbjax, f"--edges um {flags}", **columns)[1]


@pytest.mark.parametrize(
    ("heading", "flags", "code", "said"),
    [
        ("Upper size (um),g", "", 1, "--listed middle, lower or upper"),
        ("dbh_max,n", "", 1, "--listed middle, lower or upper"),
        ("Class mark,n", "", 1, "--listed middle, lower or upper"),
        ("Mean diameter,n", "", 1, "--listed middle, lower or upper"),
        ("US Mesh,g", "", 0, "mesh numbers"),
        ("ASTM No.,g", "", 0, "mesh numbers"),
        ("Size (ø),g", "", 0, "give --phi"),
        ("Size,Weight\n(phi),(g)", "", 1, "give --phi"),
        ("Size,Conc\n(nm),dN/dlogDp", "", 0, "give --density"),
        ("nm,dN/dlogDp", "--density linear --listed middle", 0, "need --density log"),
        ("nm,dN/dD", "--density log --listed middle", 0, "need --density linear"),
    ],
)
def test_a_heading_that_speaks_against_the_flags_is_named(lbjax, heading, flags, code, said):
    Path("t.csv").write_text(f"{heading}\n1,2\n2,9\n3,14\n4,6\n5,1\n", encoding="utf-8")
    found, _, err = lbjax("fit", "t.csv", *f"--edges 1 --column 2 --bias none {flags}".split())
    assert bool(found) == bool(code) and said in err


def test_a_row_with_an_amount_and_no_edges_is_named(lbjax):
    Path("t.csv").write_text("lo,hi,n\n0,10,4\n10,20,30\n20,30,11\n,,45\n")
    code, _, err = lbjax("fit", "t.csv", *["--edges", "lo,hi", "--counts", "n", "--bias", "none"])
    assert code and "on line 5 has neither edge" in err


@pytest.mark.parametrize("heading", ["um,retained_g", "sieve,retained\num,g"])
def test_running_totals_in_grams_are_not_taken_for_per_cent(lbjax, heading):
    Path("t.csv").write_text(f"{heading}\n1000,0\n500,18\n250,39\n125,52.2\n63,58.2\n")
    flags = "--edges 1 --column 2 --cumulative --bias volume"
    code, _, err = lbjax("fit", "t.csv", *flags.split())
    assert code and "Give the whole with --total" in err


def test_running_totals_are_read_at_edges_whatever_the_name(lbjax):
    _, err = fitted(lbjax, "--edges mid --cumulative --bias volume", mid=EDGES, passing=PASSING)
    assert "not as middles" in err


def test_fractions_that_a_spreadsheet_shows_as_per_cent_are_whole_at_1(lbjax):
    columns = {"sieve": EDGES, "% passing": PASSING / 100}
    found, _ = fitted(lbjax, "--edges sieve --cumulative --bias volume", **columns)
    assert found["bases"]["volume"]["d50"] == pytest.approx(100, rel=2e-3)


@pytest.mark.parametrize(("order", "end"), [(1, "open_class"), (-1, "pan")])
def test_a_trace_that_running_totals_leave_is_kept(lbjax, order, end):
    totals = [0, 5, 25, 55, 80, 94, 99.6][::order]
    found, err = fitted(
        lbjax, "--edges um --cumulative --bias volume", um=2 ** np.arange(7), a=totals
    )
    assert found[end]["share"] == pytest.approx(0.004) and "leaves 0.4" in err


def test_a_doubtful_basis_is_marked_though_it_is_not_the_summarys(lbjax):
    edges, shares = [5, 10, 15, 20, 30, 40, 60, 1000], [75.08, 13.9, 4.87, 3.48, 1.22, 0.87, 0.58]
    table = write("t.csv", low=edges[:-1], high=edges[1:], a=shares, b=shares)
    flags = table, "--edges", "low,high", "--bias", "none", "--per-class", "--column"
    rows = [line for line in lbjax("fit", *flags, "a")[1].splitlines() if "doubtful" in line]
    assert "by volume" in rows[-1] and "wide classes" in rows[-1] and "by number" not in rows[0]
    assert lbjax("fit", *flags, "a,b")[1].count("doubtful (wide classes)") == 2
