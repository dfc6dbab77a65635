"""The verdicts of `python -m benchmarks.accelerator`. `.ci/run --exhaustive` runs all of it."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from benchmarks.accelerator import __main__ as command
from benchmarks.accelerator import cases, report, running
from lbjax._engine.compiling import is_accelerator

from .. import reference


@pytest.mark.parametrize(
    ("found", "expected", "gap"),
    [
        ([1.0, np.inf], [1.0, np.inf], 0),
        ([0], [0], 0),
        ([1.0, 4.0], [2.0, 4.0], 0.25),
        ([1.0, np.inf], [2.0, np.inf], 0.5),
        ([1.0, np.nan], [1.0, 2.0], np.inf),
        ([1.0, np.nan], [1.0, np.nan], np.inf),
        ([1.0, 2.0], [1.0, np.inf], np.inf),
        ([3], [0], np.inf),
        ([1.0], [1.0, 1.0], np.inf),
    ],
)
def test_a_difference_is_a_share_of_the_largest_element(found, expected, gap):
    assert report.difference((1.0, np.array(found)), (1.0, np.array(expected))) == gap


def test_it_goes_on_after_a_disagreement_or_an_error_and_then_fails(monkeypatch, capsys):
    def on_the_device(case):
        assert is_accelerator()
        return {"wrong": lambda: 1.01, "broken": lambda: 1 / 0, "right": lambda: 1.0}[case.name]()

    names = ["wrong", "broken", "right"]
    monkeypatch.setattr(cases, "checks", lambda _: list(map(cases.Case, names)))
    monkeypatch.setattr(running, "results", on_the_device)
    monkeypatch.setattr(running, "reference", lambda _: 1.0)
    monkeypatch.setattr(running, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor())
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert command.main(["--only", "right"]) == 1
    out = capsys.readouterr().out
    rows = (
        "| wrong | 1e-02 | **no** |\n| broken | **failed: ZeroDivisionError** |\n| right | 0e+00 |"
    )
    assert rows in out and "FAILED: wrong; broken," in out
    assert ("sees no GPU" in out) == (jax.default_backend() == "cpu")
    del names[:2]
    assert command.main(["--only", "right"]) == 0


@pytest.mark.slow
def test_a_real_case_is_checked_and_timed(monkeypatch, capsys):
    case = cases.Case("`rule_of_thumb`", (4, 100))
    monkeypatch.setattr(cases, "checks", lambda _: [case])
    monkeypatch.setattr(cases, "races", lambda _: [[cases.Race(case, 30)]])
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert command.main([]) == 0
    right, fast = (row for row in capsys.readouterr().out.splitlines() if str(case) in row)
    assert right.endswith("| yes |") and "the host's CPU" in fast


def test_the_peer_finds_the_least_cv_on_its_grid():
    y = reference.gamma_sample(100)
    scores = list(map(reference.cv_function(y, reference.masses(y)), cases.CV_BANDWIDTHS))
    assert 0 < np.argmin(scores) < 199
    assert jax.jit(cases.direct_cv)(y) == cases.CV_BANDWIDTHS[np.argmin(scores)]
