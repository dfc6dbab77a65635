"""Subgroups, comparisons, and the means and totals of other columns."""

import json
import warnings

import numpy as np
import pytest

import lbjax as lb
from lbjax._cli.commands import _share_start
from lbjax._cli.rows import Rows, Subgroups

from ..reference import mean_influences, survey_error
from .conftest import GIVEN, Y, printed, write
from .tables import grouped

ROWS = np.arange(len(Y))
# The last two plots are empty, and ash is missing from half of the others.
PLOT, W = np.r_[ROWS // 4, 25, 26], np.r_[1.0 + ROWS % 2, 0, 0]
SPECIES = np.r_[np.where(ROWS % 2 * (ROWS < 52), "ash", np.where(ROWS % 3, "oak", "elm")), ["", ""]]
VALUES, FLAGS = np.r_[Y, 0, 0], ["--column", "y", "--weights", "w", *GIVEN]


def cruise(**changes):
    columns = {"y": [*Y, "", ""], "w": W, "plot": PLOT, "stand": PLOT % 2, "species": SPECIES}
    return write("t.csv", **columns | {"v": [*2 * Y, "", ""]} | changes)


def test_empty_plots_count_and_are_told(lbjax):
    flags = "fit", cruise(), *FLAGS, "--cluster", "plot", "--total-of", "v"
    code, out, err = lbjax(*flags, "--mean-of", "species=oak")
    assert (code, err) == (0, "") and printed(out, "n") == 100
    assert (printed(out, "clusters"), printed(out, "empty clusters")) == (27, 2)
    share = float(out.split("mean of species=oak")[1].split()[0])
    assert share == pytest.approx(np.average(SPECIES == "oak", weights=W), rel=1e-4)
    number, volume = json.loads(lbjax(*flags, "--json")[1])["total_of"]
    assert (number["value"], volume["value"]) == pytest.approx((W.sum(), 2 * W @ VALUES))
    assert volume["per_cluster"]["error"] == pytest.approx(survey_error(2 * W * VALUES, PLOT) / 27)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ("--cluster plot --strata stand", (PLOT, PLOT % 2)),
        pytest.param("--strata stand", (None, PLOT % 2), marks=pytest.mark.exhaustive),
    ],
)
def test_groups_are_subgroups_and_each_is_compared_with_one(lbjax, flags, labels):
    words = *FLAGS, *flags.split(), "--by", "species", "--against", "oak", "--total-of", "v"
    found = json.loads(lbjax("fit", cruise(), *words, "--json")[1])
    ash, oak = (W * (name == SPECIES) for name in ("ash", "oak"))
    of_ash, (first, second) = found["groups"]["ash"], found["comparisons"]
    assert of_ash["n"] == 26 and (first["group"], second["group"]) == ("ash", "elm")
    assert of_ash["mean_error"] == pytest.approx(
        survey_error(mean_influences(VALUES, ash), *labels)
    )
    assert of_ash["total_of"][1]["error"] == pytest.approx(survey_error(2 * ash * VALUES, *labels))
    design = dict(zip(("cluster", "strata"), labels, strict=True))
    alone = lb.compare(VALUES, SPECIES == "ash", level=0.975, weights=ash + oak, **design)
    assert first["mean"]["interval"] == pytest.approx(
        [float(alone.mean.lower), float(alone.mean.upper)]
    )
    low, high = sorted((first, second), key=lambda comparison: comparison["pvalue"])
    assert low["adjusted_pvalue"] == min(2 * low["pvalue"], 1) <= high["adjusted_pvalue"]


def test_two_groups_are_compared_unasked(lbjax):
    name = write("t.csv", y=Y, site=np.where(ROWS % 2, "plot 10", "plot 9"))
    lines = lbjax("fit", name, "--column", "y", "--by", "site", *GIVEN)[1].splitlines()
    difference = 50 / np.sum(1 / Y[1::2]) - 50 / np.sum(1 / Y[::2])
    assert lines[-3] == "Each group less plot 9"
    assert float(lines[-1].split()[2]) == pytest.approx(difference, rel=1e-4)


@pytest.mark.slow
def test_groups_share_a_warning_and_are_marked_in_the_picture(lbjax, tmp_path):
    name = write("t.csv", y=Y, plot=ROWS // 4, site=np.digitize(ROWS, [12, 24]))
    flags = "--column y --cluster plot --by site --band --layout panels --plot p.svg"
    err = lbjax("fit", name, *flags.split(), *GIVEN)[2]
    assert err.count("so few clusters") == 1 and "groups '0', '1': so few clusters" in err
    assert (tmp_path / "p.svg").read_text().count("doubtful: few clusters") == 2


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        (
            {"v": ["", *Y[1:], "", ""]},
            "--mean-of v",
            "'v' is missing in 1 row, the first on line 2",
        ),
        ({"w": [*W[:-1], ""]}, "--total-of v", "empty plot needs only its labels and a weight"),
        ({}, "--mean-of species=yew", "no row has 'yew' in 'species': its labels are 'ash'"),
        ({}, "--by species --against yew", "the groups are 'ash', 'elm', 'oak'"),
        ({"v": ["yes"] * 102}, "--mean-of v", "give --mean-of NAME=yes"),
        ({}, "--against oak", "--against needs --by"),
        ({"stand": PLOT > 25}, "--cluster plot --strata stand", "stratum 'True' has only one"),
        ({}, "--event stand --mean-of v", "--event does not go with --mean-of"),
    ],
)
def test_mistakes_are_named(lbjax, changes, flags, message):
    code, _, err = lbjax("fit", cruise(**changes), *FLAGS, *flags.split())
    assert code and message in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        ("plot", "stand"),
        *(pytest.param((name,), marks=pytest.mark.exhaustive) for name in ("plot", "stand")),
    ],
    ids=str,
)
def test_a_subgroup_needs_few_rows_to_have_the_errors_of_the_whole_design(labels, float64):
    y, plot, members = np.tile(Y, 20), np.arange(2000) // 4, np.r_[8:30, 60:75]
    columns = {"cluster": plot if "plot" in labels else None, "strata": plot // 10}
    design = {
        k: c for k, c in columns.items() if c is not None and (k != "strata" or "stand" in labels)
    }
    whole = Rows(y, design, plot, {}, design.get("cluster", plot // 10))
    rows, mask = Subgroups(whole).of(members), np.isin(np.arange(2000), members)
    assert len(rows.values) <= len(members) + 3

    def figures(y, **design):
        fit = lb.fit(y, 0.5, bias=None, **design)
        return fit.mean_error, fit.mean_interval().upper, fit.total_of(y).error

    with warnings.catch_warnings(action="ignore"):
        found, expected = figures(rows.values, **rows.design), figures(y, weights=mask, **design)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_two_groups_that_enter_late_get_one_start():
    entry = ROWS % 3 / 2 + 2 * (ROWS % 2)
    name = write("t.csv", y=entry + Y, entry=entry, wave=ROWS % 2)
    found = grouped(name, "--column y --entry entry --by wave")
    with pytest.warns(UserWarning, match="only from 2 on"):
        _share_start(found.groups, found.used, found.flags)
    assert found.flags.start == 2


@pytest.mark.exhaustive
def test_two_groups_that_enter_late_are_reported_from_one_start(lbjax, tmp_path):
    entry = ROWS % 3 / 2 + 2 * (ROWS % 2)
    name = write("t.csv", y=entry + Y, entry=entry, wave=ROWS % 2)
    flags = "fit", name, "--column", "y", "--entry", "entry", "--by", "wave", "--bandwidth", 0.5
    code, out, err = lbjax(*flags, "--plot", "p.svg")
    assert (tmp_path / "p.svg").read_text().count(", from 2") == 2
    assert code == 0 and out.count("from 2") == 3 and err.count("only from 2 on") == 1
