"""Bad input, and the many forms of good input."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

Y = [1.0, 2.0, 3.0, 4.0]
WIDE = np.geomspace(1e-50, 1e50, 4)
S = lb.Status
FAULTS = [
    (
        [1, np.nan, 3, np.inf],
        {},
        r"2 values that are NaN or infinite, the first at position 1",
        S.NOT_FINITE,
    ),
    ([1, 2, 3, -np.inf], {}, "1 value that is NaN or infinite", S.NOT_FINITE),
    ([2, 2, 2, 2], {}, "all values of y are equal", S.ALL_EQUAL),
    (
        [1, 2, 0, -1],
        {},
        "2 values that are zero or negative, the first at position 2",
        S.NOT_POSITIVE,
    ),
    (Y, {"bias": lambda y: y - 2}, "bias has 2 values that are ≤ 0 or not finite", S.BAD_BIAS),
    (Y, {"bias": [1, 1, np.inf, 1]}, "bias has 1 value .* position 2", S.BAD_BIAS),
    (Y, {"counts": [1, -1, 1, 1]}, "counts has 1 value that is negative", S.BAD_COUNTS),
    (Y, {"counts": [1, 0.5, 1, 1]}, "fractional", S.BAD_COUNTS),
    (Y, {"counts": [1, np.inf, np.nan, 1]}, "counts has 2 values .* not finite", S.BAD_COUNTS),
    (Y, {"counts": [0, 0, 1, 0]}, "add up to 1", S.TOO_FEW),
    (Y, {"counts": [0, 0, 5, 0]}, "all values of y are equal", S.ALL_EQUAL),
    (Y, {"weights": [1, 2, -1, np.nan]}, "weights has 2 values .* position 2", S.BAD_WEIGHTS),
    (Y, {"weights": [0, 0, 0, 0]}, "used number 0", S.TOO_FEW),
    (
        Y,
        {"cluster": [1, np.nan, 2, 2]},
        "cluster has 1 value that is missing.* position 1",
        S.BAD_CLUSTERS,
    ),
    (Y, {"cluster": [7, 7, 7, 7]}, "only one label", S.BAD_CLUSTERS),
    (Y, {"event": [1, 2, 2, 1]}, "event has 2 values .* position 1.* R's", S.BAD_EVENTS),
    (Y, {"event": [0, 0, 0, 0]}, "no event", S.NO_EVENTS),
    (Y, {"entry": [0, 0, 3.5, 1]}, "an exit before its entry, .* position 2", S.BAD_DURATIONS),
    (Y, {"entry": [0, -1, 0, 1]}, "entry has 1 value that is negative", S.BAD_DURATIONS),
    (Y, {"bandwidth": 0.0}, "bandwidth is not positive", S.BAD_BANDWIDTH),
    (Y, {"bandwidth": np.nan}, "bandwidth is not positive", S.BAD_BANDWIDTH),
    (Y, {"support": [1.5, 3.5]}, "2 values that are outside the support", S.OUTSIDE_SUPPORT),
    ([1e6, 1e6 + 1, 1e6 + 2, 1e6 + 4], {}, "jax_enable_x64", S.NEEDS_FLOAT64),
]


@pytest.mark.parametrize(("y", "options", "message", "status"), FAULTS)
def test_a_fault_raises_when_concrete_and_is_a_status_when_traced(y, options, message, status):
    options = {"bandwidth": 0.5} | options
    with pytest.raises(ValueError, match=message):
        lb.fit(y, **options)
    fixed = {name: value for name, value in options.items() if callable(value)}
    arrays = {name: jnp.asarray(value) for name, value in options.items() if name not in fixed}
    fit = jax.jit(lambda y, arrays: lb.fit(y, **fixed, **arrays))(jnp.asarray(y, float), arrays)
    assert fit.status == status
    assert np.isnan([fit.bandwidth, fit.mean, fit.pdf(2.0)]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.fit([]), "empty"),
        (lambda: lb.fit([1.0]), "only one value"),
        (lambda: lb.fit(3.0), "one-dimensional"),
        (lambda: lb.fit([[1, 2], [3, 4]]), "one-dimensional.*vmap"),
        (lambda: lb.fit([[1, 2], [3]]), "array of real numbers"),
        (lambda: lb.fit(["1", "2"]), "real numbers"),
        (lambda: lb.fit([1j, 2]), "real numbers"),
        (lambda: lb.fit(np.array([1, 2], "timedelta64[D]")), "durations"),
        (lambda: lb.fit([1, None, 3]), "NaN"),
        (lambda: lb.fit(np.ma.masked_array(Y, [0, 1, 0, 0])), "NaN"),
        (lambda: lb.fit(Y, counts=[1, 1]), "counts has length 2, but y has length 4"),
        (lambda: lb.fit(Y, bias=[1, 1]), "bias has length 2, but y has length 4"),
        (lambda: lb.fit(Y, bias=lambda y: y[:2]), "elementwise"),
        (lambda: lb.fit(Y, bias="size"), "length, area, volume"),
        (lambda: lb.fit(Y, bias=0.3), r"lambda y: y\*\*0.3"),
        (lambda: lb.fit(Y, bias=[1, 2, np.inf, 1]), "weights=w"),
        (lambda: lb.fit(Y, counts=[2.5, 1, 1, 1]), "weights=, together with any bias"),
        (lambda: lb.fit(Y, cluster=["a", None, "b", "b"]), "missing.* position 1"),
        (lambda: lb.fit(Y, "bootstrap_mise", weights=Y), "weights= does not"),
        (lambda: lb.bhattacharyya_density(Y, 1, 1, event=[1, 0, 1, 1]), "event= does not"),
        (lambda: lb.fit(Y, event=[1, 0, 1, 1], bias="area"), "Vardi"),
        (lambda: lb.fit(Y, start=1), "give event= or entry="),
        (lambda: lb.fit([0, 1, 2], bias=None, scale="log"), "log scale"),
        (lambda: lb.fit(Y, scale="ln"), "linear, log"),
        (lambda: lb.fit(Y, 1).band(jax.random.key(0), Y, curve="hazard"), "pdf, cdf, survival"),
        (lambda: lb.fit(Y, "scott"), "rule_of_thumb, .*auto"),
        (lambda: lb.fit(Y, kernel="box"), "gaussian, epanechnikov"),
        (lambda: lb.fit(Y, boundary="fold"), "renormalise, reflect, linear"),
        (lambda: lb.fit(Y, [0.1, 0.2]), "one number"),
        (lambda: lb.fit(Y, support=(5, 0)), "low < high"),
        (lambda: lb.fit(Y, "bootstrap_mise", bias=Y), "not an array"),
        (lambda: lb.fit(1e8 + np.array([1, 2, 4])), "jax_enable_x64"),
        (lambda: lb.fit([1e50, 2e50, 4e50]), "jax_enable_x64"),
        (lambda: lb.fit([1e-50, 2.0, 4.0]), "jax_enable_x64"),
        (lambda: lb.fit([-1e-39, 1e-39, 2e-39], 1.0, bias=None), "jax_enable_x64"),
        (lambda: lb.fit(Y, counts=[1, 1e300, 1, 1]), "too large to add up"),
        (lambda: lb.fit(Y, weights=WIDE, bias=WIDE), "span too much"),
        (lambda: lb.density(Y, 1.0, -1), "h is not positive"),
        (lambda: lb.density(Y, [1, 2, 3], [1, 2]), "does not broadcast"),
        (lambda: lb.cv_score(Y, [1, 0]), "h has 1 value"),
        (lambda: lb.bootstrap_mise(Y, 1, "wild"), "jones, common"),
        (lambda: lb.bootstrap_mise(Y, 1, pilot=0), "pilot is not positive"),
        (lambda: lb.select_bandwidth(Y, "cv", bounds=(0, 1)), "bounds has 1 value"),
        (lambda: lb.select_bandwidth(Y, "rule_of_thumb", bounds=(1, 1 + 1e-10)), "unusable"),
        (lambda: lb.fit(Y, 1).quantile(1.5), "between 0 and 1"),
        (lambda: lb.fit(Y, 1).grid(10**12), "at most 16,777,216"),
        (lambda: lb.fit(Y, 1).grid(10.5), "whole number"),
        (lambda: lb.fit(Y, 1).sample(jax.random.key(0), (10**6, 10**6)), "at most"),
        (lambda: lb.fit(Y, 1).band(jax.random.key(0), Y, 95), "level"),
        (lambda: lb.fit(Y, 1).band(jax.random.key(0), Y, replications=10**9), "at most"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_one_value_with_most_of_the_mass_warns_at_the_callers_line():
    with pytest.warns(lb.DoubtfulResultWarning, match="most of the mass") as caught:
        fit = lb.fit([1e-8, 1, 2])
    assert caught[0].filename == __file__
    assert fit.status == S.DOMINATED
    assert 0 < fit.bandwidth < np.inf


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="'weight'"):
        lb.fit(Y, weight=Y)


def test_a_single_column_is_a_sample():
    frame = pytest.importorskip("pandas").DataFrame({"width": Y})
    assert lb.fit(frame, 1).mean == lb.fit(np.c_[Y], 1).mean == lb.fit(Y, 1).mean


def test_float64_tells_close_values_apart(float64):
    y, everywhere = np.array([1, 2, 4]), (-np.inf, np.inf)
    near, far = (lb.fit(offset + y, bias=None, support=everywhere) for offset in (0, 10**8))
    assert far.pdf(1e8 + 2) == approx(near.pdf(2.0), rel=1e-6)


@pytest.mark.parametrize(
    "form", ["list", "tuple", "integers", "float32", "jax", "pandas", "polars"]
)
def test_containers_are_accepted_and_neither_modified_nor_shared(form):
    numbers = [3, 1, 2, 2, 7]
    if form in ("pandas", "polars"):
        y = pytest.importorskip(form).Series(numbers)
    else:
        makers = {"list": list, "tuple": tuple, "integers": np.array, "float32": np.float32}
        y = makers.get(form, jnp.array)(numbers)
    fit = lb.fit(y, 0.5)
    assert list(np.asarray(y)) == numbers
    if isinstance(y, np.ndarray):
        y[:] = 9
    assert fit.mean == approx(5 / np.sum(1 / np.array(numbers)))


@pytest.mark.slow
def test_fifty_sizes_share_a_few_compilations(compilations):
    for n in range(130, 480, 7):
        lb.fit(reference.gamma_sample(n), bias=lambda y: y**1.5, kernel="triweight").pdf([1.0, 2.0])
    assert 0 < len(compilations) < 25


def test_every_status_says_what_to_do():
    assert S.OK == 0
    assert len({status.message for status in S}) == len(S)


def test_importing_loads_no_plotting_starts_no_backend_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import lbjax
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_weights_and_biases_beyond_float32_keep_their_ratios(scale):
    weights = scale * np.array([1.0, 2.0, 3.0, 4.0])
    expected = approx(np.average(Y, weights=weights), rel=1e-6)
    assert lb.fit(Y, 0.5, weights=weights, support=(0, 9)).mean == expected
    # The hidden row's bias must not set the scale of the others.
    fit = lb.fit(
        [*Y, 9.0], 0.5, bias=[*1 / weights, 1e-300], counts=[1, 1, 1, 1, 0], support=(0, 9)
    )
    assert fit.mean == expected


def test_a_weight_that_would_round_to_0_is_still_negative():
    with pytest.raises(ValueError, match="weights has 1 value that is negative"):
        lb.fit(Y, weights=[1, 1, -1e-60, 1])


def test_a_bad_sample_that_jit_closes_over_raises():
    with pytest.raises(ValueError, match="position 1"):
        jax.jit(lambda h: lb.fit([1.0, np.nan, 3.0], h).mean)(0.5)


def test_an_error_survives_being_sent_to_another_process():
    with pytest.raises(ValueError) as caught:
        lb.fit([1.0, np.nan, 3.0])
    assert pickle.loads(pickle.dumps(caught.value)).args == (str(caught.value),)


def test_a_bad_bias_array_that_jit_closes_over_raises():
    with pytest.raises(ValueError, match="position 2"):
        jax.jit(lambda h: lb.fit(Y, h, bias=[1, 1, -1, 1]).mean)(0.5)


@pytest.mark.parametrize("support", [None, (0, 9)])
def test_grad_works_outside_jit_and_names_a_fault(support):
    slope = jax.grad(lambda y: lb.fit(y, 0.5, support=support).mean)
    inverse = 1 / np.array(Y)
    np.testing.assert_allclose(slope(jnp.array(Y)), 4 * inverse**2 / inverse.sum() ** 2, rtol=1e-5)
    with pytest.raises(ValueError, match="zero or negative"):
        slope(jnp.array([1.0, -2.0, 3.0]))


def test_grad_outside_jit_passes_through_a_selector():
    slope = jax.grad(lambda stretch: lb.fit(stretch * np.array(Y), "rule_of_thumb").bandwidth)
    assert slope(1.0) == approx(reference.rule_of_thumb(np.array(Y), reference.masses(Y)), rel=1e-5)


MANY = 1 + reference.gamma_sample(200)


@pytest.mark.optimised
@pytest.mark.parametrize("scale", [1e-40, 3e-39, 1e-33, 1e37])
@pytest.mark.parametrize(("keyword", "power"), [("weights", 1), ("bias", -1)])
def test_float32_columns_at_the_ends_of_its_range_are_right_or_refused(keyword, power, scale):
    column = (MANY * scale).astype(np.float32)
    expected = approx(np.average(MANY, weights=column.astype(float) ** power), rel=1e-5)

    def fit(column):
        return lb.fit(MANY, 0.5, support=(0, 99), **{keyword: column})

    assert fit(column).mean == expected
    assert fit(jax.device_put(column, jax.devices()[0])).mean == expected
    traced = jax.jit(fit)(column)
    if scale == 1e-33 and keyword == "bias":
        assert traced.mean == expected
    else:
        assert traced.status in (S.NEEDS_FLOAT64, S.TOO_FEW, S.BAD_BIAS)


def test_a_bias_function_that_underflows_is_refused():
    with pytest.raises(ValueError, match=r"too extreme|not positive"):
        lb.fit(MANY, 0.5, bias=lambda y: np.asarray(y) * np.float32(3e-39))


@pytest.mark.parametrize(
    ("keyword", "wild"), [("weights", 1e300), ("weights", 1e39), ("bias", 1e-300)]
)
def test_a_wild_number_in_a_row_that_a_traced_mask_hides_gives_no_wrong_mean(keyword, wild):
    shown = np.arange(200) != 3
    design = {keyword: np.where(shown, MANY, wild), "support": (0, 99)}
    masses = MANY if keyword == "weights" else 1 / MANY
    known = lb.fit(MANY, 0.5, counts=shown, **design)
    assert known.mean == approx(np.average(MANY, weights=masses * shown), rel=1e-5)
    traced = jax.jit(lambda shown: lb.fit(MANY, 0.5, counts=shown, **design))(shown)
    assert traced.status == S.NEEDS_FLOAT64


def test_the_digits_of_a_hidden_row_do_not_matter():
    y, shown = 1e6 + np.arange(200.0) % 50, np.arange(200) != 3
    fit = lb.fit(np.where(shown, y, 0.1), 5.0, counts=shown, bias=None)
    assert fit.mean == approx(y[shown].mean(), rel=1e-6)
