"""The text that is made of a summary, without fitting."""

import pytest

from lbjax._cli.printing import in_flags, summary_lines, table_of_groups

SUMMARY = {
    **{"column": "y", "n": 100, "bias": "none", "status": "OK", "interval_status": "OK"},
    **{"naive_mean": 4.0, "mean": 3.25, "mean_error": 0.2, "mean_interval": [2.875, 3.625]},
    **{"median": 3.0, "median_interval": [2.5, 3.5], "std": 1.5, "effective_size": 60.0},
}


def test_a_narrow_interval_and_its_estimate_get_the_digits_that_show_it():
    summary = SUMMARY | {"mean": -123456785.123, "mean_interval": [-123456785.52, -123456784.73]}
    for lines in (summary_lines(summary), table_of_groups({"a": summary}, "g", {})):
        assert any("785.12 " in line and "785.52 to -123456784.73" in line for line in lines)


def test_a_groups_row_shows_each_warning_about_it():
    groups = {
        "a": SUMMARY,
        "b": SUMMARY | {"status": "HEAPED", "interval_status": "HEAVY_MASSES"},
        "c": SUMMARY | {"start": 2.0, "unplaced": 0.1},
        "d": {"n": 1, "status": "NOT_FITTED", "error": "only one value"},
    }
    assert table_of_groups(groups, "site", {"clusters": 9, "empty": 0}) == [
        "y (bias: none, clusters: 9)",
        "site  n    mean  95% interval    median  status",
        "a     100  3.25  2.875 to 3.625  3       OK",
        "b     100  3.25  2.875 to 3.625  3       heaped, heavy masses",
        "c     100  3.25  2.875 to 3.625  3       OK, from 2, restricted mean",
        "d     1                                  not fitted",
    ]


@pytest.mark.parametrize(
    ("status", "pvalue", "verdict"),
    [
        ("OK", 0.01, "were not steady"),
        ("OK", 0.5, "may be steady"),
        ("COARSE", 0.01, "this coarse"),
    ],
)
def test_the_verdict_of_the_stationarity_test(status, pvalue, verdict):
    test = {"statistic": 1.0, "pvalue": pvalue, "status": status}
    assert verdict in summary_lines(SUMMARY | {"stationarity": test})[-1]


def test_a_doubtful_basis_is_marked_though_it_is_not_the_summarys():
    sizes = {"d10": 1.0, "d50": 2.0, "d90": 3.0, "mean": 2.0, "limits": {}, "above": None}
    bases = {"number": sizes | {"status": "OK"}, "volume": sizes | {"status": "WIDE_CLASSES"}}
    summary = SUMMARY | {"basis": "number", "bases": bases}
    (marked,) = (line for line in summary_lines(summary) if "doubtful" in line)
    assert marked.startswith("by volume") and marked.endswith("doubtful (wide classes)")
    assert "doubtful (wide classes)" in table_of_groups({"a": summary}, "sample", {})[-1]


def test_the_librarys_keywords_become_flags():
    advice = 'give bias=None, scale="log", support=(7, inf), start=2 or weights='
    assert (
        in_flags(advice) == "give --bias none, --scale log, --support 7,inf, --start 2 or --weights"
    )
