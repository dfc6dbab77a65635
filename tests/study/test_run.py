import csv
import dataclasses
import io
from typing import NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax.models._model import draw
from lbjax.study import _run, _step

from .. import reference
from .rows import assert_rows_agree, run

pytestmark = pytest.mark.optimised


def by_method(result):
    return {row["method"]: row for row in result.rows()}


@pytest.mark.parametrize("as_published", [False, True])
def test_every_measure_matches_direct_sums_on_the_same_samples(as_published):
    model, count = lb.models.paper(3), 30
    rows = by_method(
        run([3], [50], {"own": lambda y: jnp.std(y) / 2}, count, as_published=as_published)
    )
    cell = _run.make_cell(model, 50, 0, _step.Plan("length", None, False))
    keys = [jax.random.fold_in(jax.random.wrap_key_data(cell.key_data), k) for k in range(count)]
    samples = [np.asarray(draw(key, (50,), cell.edges, cell.masses), float) for key in keys]
    x = np.arange(0, 1, 1e-3) + 5e-4 if as_published else np.arange(-1, 3.5, 2e-3) + 1e-3
    truth = np.asarray(model.pdf(x), float)

    def ise(y, h):
        estimate = reference.density(y, reference.masses(y), x, h, "epanechnikov")
        return np.sum((estimate - truth) ** 2) * (x[1] - x[0])

    best = np.array([reference.minimiser(lambda h, y=y: ise(y, h), 0.03, 0.9, 25) for y in samples])
    overall = reference.minimiser(lambda h: sum(ise(y, h) for y in samples), 0.05, 0.4, 5)
    chosen = {"ise": best, "own": np.std(samples, axis=1) / 2, "mise": np.full(count, overall)}
    for method, h in chosen.items():
        errors, row = np.array(list(map(ise, samples, h))), rows[method]
        expected = errors.mean(), errors.std(ddof=1), errors.std(ddof=1) / np.sqrt(count)
        np.testing.assert_allclose([row["m1"], row["m2"], row["m1_se"]], expected, rtol=5e-3)
        expected = np.mean(h - best), np.std(h - best, ddof=1)
        np.testing.assert_allclose([row["m3"], row["m4"]], expected, atol=1e-3)


@pytest.mark.exhaustive
def test_standard_errors_match_the_spread_between_seeds():
    rows = [
        by_method(run([2], [200], ["rule_of_thumb"], 100, seed))["rule_of_thumb"]
        for seed in range(30)
    ]
    for measure in ("m1", "m2", "m3", "m4"):
        stated = np.sqrt(np.mean([row[f"{measure}_se"] ** 2 for row in rows]))
        assert stated == pytest.approx(np.std([row[measure] for row in rows], ddof=1), rel=0.35)


@pytest.mark.slow
def test_the_published_tables_are_reproduced():
    methods = ["rule_of_thumb", "bootstrap_opt", "bootstrap_rt"]
    result = run([2, 3, 6], [100, 200], methods, 1000, as_published=True)
    for row in result.rows():
        assert row["m1"] == pytest.approx(row["paper_m1"], rel=0.12)
    assert by_method(result)["bootstrap_opt"]["paper_m1"] == 0.5212
    assert "paper" in repr(result)


def test_chunks_and_other_cells_change_nothing_and_a_new_model_compiles_nothing(monkeypatch):
    programs, compile_all = set(), _step._compiled

    def compiled(*arguments):
        stages = compile_all(*arguments)
        programs.update(stage.runtime_executable() for stage in jax.tree.leaves(stages))
        return stages

    monkeypatch.setattr(_step, "_compiled", compiled)
    alone = run([5], [100], ["rule_of_thumb"], 21, chunk=21).rows()
    among = run([1, 4, 5], [50, 100], ["rule_of_thumb"], 21, chunk=21).rows()
    assert len(programs) == 3
    assert among[-3:] == alone
    for chunked, row in zip(
        run([5], [100], ["rule_of_thumb"], 21, chunk=4).rows(), alone, strict=True
    ):
        assert_rows_agree(chunked, row)


@pytest.mark.slow
def test_failures_and_bounds_are_counted_and_shown():
    methods = {
        "=flaky_50%": lambda y: jnp.where(y[0] > y[1], 0.1, jnp.nan),
        "bounded": lambda y: lb.select_bandwidth(y, "rule_of_thumb", bounds=(5, 6)),
        "broken": lambda y: -1.0,
    }
    result = run([lb.models.gamma(4, 8)], [40], methods, 40, bias=jnp.sqrt)
    rows = by_method(result)
    assert 8 < rows["=flaky_50%"]["failed"] < 32 and rows["=flaky_50%"]["m1"] > 0
    assert (rows["bounded"]["on_bound"], rows["broken"]["failed"]) == (40, 40)
    assert np.isnan(rows["broken"]["m1"])
    assert "failed" in repr(result) and "on a bound" in repr(result)
    assert r"=flaky\_50\%" in result.to_latex()
    table = list(csv.DictReader(io.StringIO(result.to_csv())))
    assert (table[1]["method"], float(table[1]["m1"])) == ("'=flaky_50%", rows["=flaky_50%"]["m1"])
    assert len(result.plot().axes) == len(result.plot_models().axes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["scott"]}, "known ones"),
        ({"methods": [lambda y: y], "replications": 2}, "one bandwidth"),
        ({"methods": ["cv", "cv"]}, "twice"),
        ({"models": []}, "at least one model"),
        ({"sizes": [1]}, "at least 2"),
        ({"replications": 10**12}, "at most 100,000,000"),
        ({"replications": 10**7, "chunk": 10**7}, "at most"),
        ({"as_published": True, "kernel": "gaussian"}, "Epanechnikov"),
        ({"bias": [1, 2]}, "not an array"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.slow
def test_any_callable_is_a_selector_or_a_bias():
    class OfSpread(NamedTuple):
        share: float

        def __call__(self, y):
            return self.share * y.std()

    class OfMean(OfSpread):  # which compares equal to the other
        def __call__(self, y):
            return self.share * y.mean()

    @dataclasses.dataclass
    class Unhashable:
        power: float

        def __call__(self, y):
            return y**self.power

    objects = {"a": OfSpread(0.5), "b": OfMean(0.5), "c": np.std}
    functions = {"a": lambda y: 0.5 * y.std(), "b": lambda y: 0.5 * y.mean(), "c": jnp.std}
    found = run([3], [50], objects, 7, bias=Unhashable(0.5)).rows()
    assert found == run([3], [50], functions, 7, bias=lambda y: y**0.5).rows()
