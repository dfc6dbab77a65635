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
from .conftest import GIVEN, Y, printed, write

ROWS = np.arange(len(Y))


@pytest.mark.slow
def test_the_stationarity_test_and_an_entry_after_its_exit(lbjax):
    event, entry = ROWS % 4 > 0, Y * np.random.default_rng(0).random(len(Y))
    flags = "--column", "y", "--event", "ended", "--entry", "entry", *GIVEN
    out = lbjax("fit", write("t.csv", y=Y, entry=entry, ended=event), *flags)[1]
    assert printed(out, "events") == 75
    assert f"z = {lb.stationarity_test(Y, entry=entry, event=event).statistic:.5g}" in out
    assert "on line 2" in lbjax("fit", write("t.csv", y=Y, entry=Y + 1, ended=event), *flags)[2]


@pytest.mark.slow
def test_the_steps_are_written_with_the_librarys_band(lbjax, tmp_path):
    event = ROWS % 4 > 0
    flags = "--column y --event e --bias none --curve survival --steps --band --out s.csv --json"
    summary = json.loads(lbjax("fit", write("t.csv", y=Y, e=event), *flags.split(), *GIVEN)[1])
    x, survival, lower, upper = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).T
    peer = pytest.importorskip("lifelines").KaplanMeierFitter().fit(Y, event)
    np.testing.assert_array_equal(x, np.unique(Y))
    np.testing.assert_allclose(survival, peer.survival_function_at_times(x), atol=1e-9)
    fit = lb.fit(Y, 0.5, event=event, bias=None)
    band, median = fit.band(jax.random.key(0), x, curve="survival"), fit.quantile_interval(0.5)
    np.testing.assert_allclose([lower, upper], [band.lower, band.upper])
    assert summary["median_interval"] == [median.lower, median.upper]


def test_groups_are_compared_and_a_small_one_stops_nothing(lbjax, tmp_path):
    labels = np.array(["007", "=1+1", "_$x$"])[ROWS % 3]
    name = write("t.csv", y=[*Y, 3], site=[*labels, "lone"])
    flags = "fit", name, "--column", "y", "--by", "site", "--bandwidth", "rule_of_thumb"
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


@pytest.mark.slow
def test_fifty_groups_share_their_compilations(lbjax, compilations):
    labels = np.repeat(np.arange(50), 20 + np.arange(50))
    name = write("t.csv", y=reference.gamma_sample(len(labels)), site=labels)
    few = write("few.csv", y=reference.gamma_sample(90), site=np.arange(90) % 3)
    assert lbjax("fit", few, "--column", "y", "--by", "site")[0] == 0
    for_one = len(compilations)
    assert len(lbjax("fit", name, "--column", "y", "--by", "site")[1].splitlines()) == 52
    assert len(compilations) == for_one > 0


def test_a_missing_label_is_no_missing_value_and_no_group_vanishes(lbjax):
    name = write("t.csv", site=[*["a"] * 100, "", *["Santa Rosa Creek"] * 3], y=[*Y, 2, "", "", ""])
    code, out, err = lbjax("fit", name, "--column", "y", "--by", "site", *GIVEN)
    assert code == 0 and re.search(r"Santa Rosa Creek +0 +not fitted", out)
    assert "3 rows with an empty or NA cell in 'y', the first on line 103" in err
    assert "1 row with no label in 'site', the first on line 102 (--missing" in err


@pytest.mark.parametrize("label", ["a;=1+1", "a\t@b", "a, -1", 'a;"+1'])
def test_no_part_of_a_label_is_a_formula_under_any_separator(label):
    for separator in ",;\t":
        cells = next(csv.reader([csv_text([[label, 1.5, label]])], delimiter=separator))
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
