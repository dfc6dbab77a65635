"""Weights, clusters, durations and groups, as columns."""

import csv
import json
import re

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._engine.output import csv_text

from .. import reference
from .conftest import Y, printed, write

ROWS = np.arange(len(Y))


def test_a_row_missing_any_named_column_is_skipped_whole(lbjax):
    w, plot, side = 1.0 + ROWS % 4, ROWS % 5, np.array(["N", "S"])[ROWS % 2]
    name = write(
        "t.csv", y=[*Y, 1, 2], w=[*w, "", 1], plot=[*plot, 1, "NA"], side=[*side, "N", "N"]
    )
    code, out, err = lbjax(
        "fit",
        name,
        "--column",
        "y",
        "--weights",
        "w",
        "--cluster",
        "plot,side",
        "--support",
        "0,inf",
    )
    totals = np.bincount(ROWS % 10, w * (Y - np.average(Y, weights=w))) / w.sum()
    assert code == 0 and err.count("skipped 1 row") == 2 and "bias: none" in out
    assert (printed(out, "population total"), printed(out, "clusters")) == (w.sum(), 10)
    assert printed(out, "standard error") == pytest.approx(
        np.sqrt(10 / 9 * totals @ totals), rel=1e-3
    )


def test_events_in_words_and_the_stationarity_test(lbjax):
    event, entry = ROWS % 4 > 0, Y * np.random.default_rng(0).random(len(Y))
    flags = "--column", "y", "--event", "ended", "--entry", "entry"
    outs = [
        lbjax("fit", write("t.csv", y=Y, entry=entry, ended=np.where(event, *words)), *flags)[1]
        for words in (("1", "0"), ("TRUE", "FALSE"), ("Yes", "no"))
    ]
    assert outs[0] == outs[1] == outs[2] and printed(outs[0], "events") == 75
    assert f"z = {lb.stationarity_test(Y, entry=entry, event=event).statistic:.5g}" in outs[0]
    assert (
        "R's coding" in lbjax("fit", write("t.csv", y=Y, entry=entry, ended=event + 1), *flags)[2]
    )
    assert "on line 2" in lbjax("fit", write("t.csv", y=Y, entry=Y + 1, ended=event), *flags)[2]


def test_the_steps_are_written_with_the_librarys_band(lbjax, tmp_path):
    event = ROWS % 4 > 0
    flags = "--column y --event e --bias none --curve survival --steps --band --out s.csv --json"
    summary = json.loads(lbjax("fit", write("t.csv", y=Y, e=event), *flags.split())[1])
    x, survival, lower, upper = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).T
    peer = pytest.importorskip("lifelines").KaplanMeierFitter().fit(Y, event)
    np.testing.assert_array_equal(x, np.unique(Y))
    np.testing.assert_allclose(survival, peer.survival_function_at_times(x), atol=1e-9)
    fit = lb.fit(Y, event=event, bias=None)
    band, median = fit.band(jax.random.key(0), x, curve="survival"), fit.quantile_interval(0.5)
    np.testing.assert_allclose([lower, upper], [band.lower, band.upper])
    assert summary["median_interval"] == [median.lower, median.upper]


def test_a_groups_row_shows_a_doubt_about_its_interval(lbjax):
    name = write("t.csv", y=Y, w=np.where(ROWS < 5, 50, 1), site=ROWS // 50)
    out = lbjax("fit", name, "--column", "y", "--weights", "w", "--by", "site")[1].splitlines()
    assert out[2].endswith("heavy masses") and out[3].endswith("OK")


def test_groups_are_compared_and_a_small_one_stops_nothing(lbjax, tmp_path):
    labels = np.array(["007", "=1+1", "_$x$"])[ROWS % 3]
    name = write("t.csv", y=[*Y, 3], site=[*labels, "lone"])
    flags = "fit", name, "--column", "y", "--by", "site"
    code, out, err = lbjax(*flags, "--out", "d.csv", "--plot", "d.svg", "--json")
    groups = json.loads(out)["groups"]
    assert (
        code == 0
        and "group 'lone': not fitted" in err
        and "only one value" in groups["lone"]["error"]
    )
    assert groups["007"]["mean"] == pytest.approx(reference.masses(Y[::3]) @ Y[::3])
    header, *rows = csv.reader((tmp_path / "d.csv").read_text().splitlines())
    assert header == ["site", "y", "density"] and {row[0] for row in rows} == {
        "007",
        "'=1+1",
        "_$x$",
    }
    assert "_$x$" in (tmp_path / "d.svg").read_text()
    table = lbjax(*flags, "--plot", "d.png", "--layout", "panels")[1].splitlines()
    assert table[1].split() == [
        "site",
        "n",
        "mean",
        "95%",
        "interval",
        "median",
        "bandwidth",
        "status",
    ]


@pytest.mark.slow
def test_fifty_groups_share_their_compilations(lbjax, compilations, monkeypatch):
    monkeypatch.setattr("lbjax._core.compiling._QUICK_CALLS", np.inf)
    monkeypatch.setattr("lbjax._core.compiling._QUICK_OPERATIONS", np.inf)
    labels = np.repeat(np.arange(50), 20 + np.arange(50))
    name = write("t.csv", y=reference.gamma_sample(len(labels)), site=labels)
    few = write("few.csv", y=reference.gamma_sample(90), site=np.arange(90) % 3)
    assert lbjax("fit", few, "--column", "y", "--by", "site")[0] == 0
    for_one = len(compilations)
    assert len(lbjax("fit", name, "--column", "y", "--by", "site")[1].splitlines()) == 52
    assert len(compilations) == for_one > 0


def test_a_missing_label_is_no_missing_value_and_no_group_vanishes(lbjax):
    name = write("t.csv", site=[*["a"] * 100, "", *["Santa Rosa Creek"] * 3], y=[*Y, 2, "", "", ""])
    code, out, err = lbjax("fit", name, "--column", "y", "--by", "site")
    assert code == 0 and re.search(r"Santa Rosa Creek +0 +not fitted", out)
    assert "3 rows with an empty or NA cell in 'y', the first on line 103" in err
    assert "1 row with no label in 'site', the first on line 102 (--missing" in err


def test_a_column_of_censorings(lbjax):
    name = write("t.csv", y=Y, ended=1 * (ROWS % 4 > 0), CNSR=(ROWS % 4 == 0) * (1 + ROWS % 3))
    flags = "fit", name, "--column", "y", "--bias", "none"
    assert lbjax(*flags, "--censored", "CNSR") == lbjax(*flags, "--event", "ended")
    write(name, y=Y, CNSR=1 * (ROWS % 4 == 0))
    assert "--censored" in lbjax(*flags, "--event", "CNSR")[2]


@pytest.mark.parametrize("label", ["a;=1+1", "a\t@b", "a, -1", 'a;"+1'])
def test_no_part_of_a_label_is_a_formula_under_any_separator(label):
    for separator in ",;\t":
        cells = next(csv.reader([csv_text([[label, 1.5, label]])], delimiter=separator))
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
