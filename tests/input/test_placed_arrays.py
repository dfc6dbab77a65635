"""Arrays that were put on a device behave as NumPy's do."""

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._engine.compiling import assuming

from .. import reference
from ..reference import approx

Y, ROWS = reference.gamma_sample(100).astype(np.float32), np.arange(100)


@pytest.fixture(autouse=True)
def _as_on_an_accelerator():
    with assuming(accelerated=True):
        yield


def placed(array):
    return jax.device_put(array, jax.devices()[0])


@pytest.mark.parametrize(
    "labels", [np.stack([ROWS % 4, ROWS % 3], 1), ROWS % 12 + 0.5], ids=["two columns", "halves"]
)
def test_any_labels_serve(labels):
    influences = reference.mean_influences(Y, 1 / Y)
    expected = reference.survey_error(influences, ROWS % 12)
    assert lb.fit(placed(Y), 0.5, cluster=placed(labels)).mean_error == approx(expected, rel=1e-4)


def test_labels_in_several_columns_serve_under_jit_too():
    labels = np.stack([ROWS % 2, ROWS % 3, ROWS % 5], 1).astype(np.float32)
    expected = reference.survey_error(reference.mean_influences(Y, 1 / Y), ROWS % 30)
    error = jax.jit(lambda labels: lb.fit(Y, 0.5, cluster=labels).mean_error)
    assert error(labels) == approx(expected, rel=1e-4)
    for column in range(3):
        assert np.isnan(error(placed(labels).at[7, column].set(np.nan)))


@pytest.mark.toolchain
@pytest.mark.parametrize("name", ["cluster", "strata"])
def test_labels_that_float32_may_have_merged_are_refused(name):
    labels, influences = 20_240_000.0 + ROWS % 12, reference.mean_influences(Y, 1 / Y)
    expected = reference.survey_error(influences, **{name: labels})
    for exact in (labels, placed(labels.astype(int))):
        assert lb.fit(Y, 0.5, **{name: exact}).mean_error == approx(expected, rel=1e-4)
    for rounded in (labels.astype(np.float32), placed(labels)):
        with pytest.raises(ValueError, match="too large for float32 to keep labels apart"):
            lb.fit(Y, 0.5, **{name: rounded})


@pytest.mark.toolchain
@pytest.mark.parametrize("pan", [0.063, 0.04], ids=["rounded up", "rounded down"])
def test_a_bound_at_an_edge_of_classes_stays_there_when_either_is_rounded(pan):
    edges, grams = np.array([0, pan, 0.125, 0.25, 0.5, 1]), [3.1, 20.3, 40.2, 30.1, 6.3]
    expected, support = lb.fit_classes(edges[1:], grams[1:], bias="volume"), np.array([pan, np.inf])
    for given, bounds in ((placed(edges), support), (edges, placed(support))):
        fit = lb.fit_classes(given, grams, bias="volume", support=bounds)
        assert fit.mean == approx(expected.mean, rel=1e-4)


@pytest.mark.toolchain
def test_groups_may_be_labelled_by_fractions():
    means = [reference.masses(Y[k::2]) @ Y[k::2] for k in range(2)]
    result = lb.compare(placed(Y), placed(ROWS % 2 + 0.5))
    assert result.mean.value == approx(means[1] - means[0], rel=1e-4)


CALLS = {
    "y": lambda y: lb.fit(y, 0.5, weights=y, cluster=placed(ROWS[: len(y)] % 9)).bandwidth,
    "x": lambda x: lb.fit(Y, 0.5).pdf(x),
    "x from NumPy": lambda x: lb.fit(placed(Y), 0.5).pdf(np.asarray(x)),
    "z": lambda z: lb.fit(Y[: len(z)], 0.5).mean_of(z).value,
    "x and h": lambda x: lb.density(Y, x, x),
    "a model": lb.models.gamma(3.0).pdf,
}


def test_new_lengths_compile_nothing(compilations):
    for name, call in CALLS.items():
        call(placed(Y[:90]))
        before = len(compilations)
        for length in range(91, 101):
            assert call(placed(Y[:length])).committed, name
        assert len(compilations) == before, name


def test_integers_that_float32_would_merge_are_refused():
    def mean(y):
        return lb.fit(y, 500.0, bias=None).mean

    far = 10**8 + 37 * ROWS
    for y in (far, placed(far)):
        with pytest.raises(ValueError, match="cannot tell the values of y apart"):
            mean(y)
    assert np.isnan(jax.jit(mean)(far))
    assert jax.jit(mean)(10**6 + 10 * ROWS) == approx(10**6 + 495, rel=1e-6)
