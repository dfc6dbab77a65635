"""Fits of size classes, and what is reported of them."""

import json

import numpy as np
import pytest
from scipy import stats

from .conftest import printed, write

EDGES, BY_VOLUME = np.geomspace(10, 1000, 15), stats.lognorm(0.4, scale=100)
PASSING = 100 * BY_VOLUME.cdf(EDGES)
PASSING[[0, -1]] = 0, 100


def fitted(lbjax, flags, **columns):
    code, out, err = lbjax("fit", write("t.csv", **columns), "--json", *flags.split())
    assert code == 0, err
    return json.loads(out), err


def test_each_basis_gives_the_true_sizes(lbjax):
    found, _ = fitted(lbjax, "--edges sieve --cumulative --bias volume", sieve=EDGES, a=PASSING)
    assert found["bases"]["volume"]["d90"] == pytest.approx(BY_VOLUME.ppf(0.9), rel=2e-3)
    sauter = 1 / BY_VOLUME.expect(lambda y: 1 / y)
    assert found["bases"]["area"]["mean"] == pytest.approx(sauter, rel=2e-3)
    assert found["mean_error"] is None


def test_only_what_the_data_determine_is_printed_and_written(lbjax, tmp_path):
    sieves, grams = ["pan", 40, 50, 63, 80, 100, 125, 250], [35, 0.3, 5, 7, 8, 7, 20, 17.7]
    flags = "--edges um --bias volume --basis volume"
    found, _ = fitted(lbjax, flags + " --out d.csv --plot d.svg", um=sieves, g=grams)
    sizes = found["bases"]["volume"]
    assert (sizes["d10"], sizes["d90"], sizes["limits"]["d10"]) == (None, None, [0, 40])
    assert [each["above"] for each in found["bases"].values()] == [40, 40, 40, None]
    x, density = np.loadtxt(tmp_path / "d.csv", delimiter=",", skiprows=1).T
    assert x[0] > 40 and x[-1] < 250 and np.trapezoid(density, x) == pytest.approx(0.473, abs=0.015)
    out = lbjax("fit", "t.csv", *flags.split())[1]
    assert (
        out.splitlines()[-1].split()[:7]
        == f"by volume below 40 {sizes['d50']:.5g} above 250".split()
    )
    assert "by number, above 40" in out


def test_the_mean_and_spread_in_phi(lbjax):
    phi = np.arange(-1, 4.1, 0.5)
    grams = np.diff(np.r_[0, stats.norm(1.5, 0.7).cdf(phi), 1])
    found, _ = fitted(lbjax, "--edges phi --phi --bias volume", phi=[*phi, "pan"], g=grams)
    sizes = found["bases"]["volume"]
    assert (sizes["mean_phi"], sizes["std_phi"], sizes["d50"]) == pytest.approx(
        (1.5, 0.7, 2**-1.5), rel=1e-3
    )


def test_samples_side_by_side_are_groups(lbjax):
    finer = stats.lognorm(0.4, scale=70)
    columns = {"um": EDGES, "2023": PASSING, "2024": [*100 * finer.cdf(EDGES[:-1]), ""]}
    flags = "--edges um --cumulative --bias volume --basis volume --plot d.svg --layout panels"
    found, _ = fitted(lbjax, f"{flags} --each-column", **columns)
    assert [group["median"] for group in found["groups"].values()] == pytest.approx(
        [100, 70], rel=2e-3
    )


@pytest.mark.slow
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
