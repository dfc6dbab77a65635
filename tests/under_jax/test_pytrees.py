"""Results as pytrees, and precision that was lost on the way in."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

Y = reference.gamma_sample(100)
ROWS = np.arange(100)


@pytest.mark.toolchain
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"bias": lambda v: v, "support": (0, 30)},
        {"weights": 1.0 + ROWS, "cluster": ROWS % 7, "scale": "log"},
        {"event": ROWS % 3 > 0, "entry": Y / 9},
    ],
)
def test_eager_and_jitted_fits_have_one_structure(design):
    eager = lb.fit(Y, 0.5, **design)
    choose = jax.jit(
        lambda y, flag: jax.lax.cond(flag, lambda: eager, lambda: lb.fit(y, 0.5, **design))
    )
    assert choose(Y, False).pdf(2.0) == approx(choose(Y, True).pdf(2.0), rel=1e-5)


def test_a_sample_that_jit_closes_over_is_still_checked():
    def status(h):
        return lb.fit(Y, h, support=(2, 30)).status

    assert jax.jit(status)(0.5) == lb.Status.OUTSIDE_SUPPORT


def test_batched_results_are_indexed_like_arrays():
    batch = np.stack([Y, 2 * Y, 3 * Y])
    fits = jax.vmap(lambda y: lb.fit(y, 0.5))(batch)
    assert fits[-1].mean == approx(3 * fits[0].mean, rel=1e-5)
    np.testing.assert_array_equal(fits[1:].mean, fits.mean[1:])
    assert [float(fit.mean) for fit in fits] == pytest.approx(fits.mean.tolist())
    assert jax.jit(lambda k: fits[k].mean)(1) == approx(fits.mean[1])
    assert fits.mean_interval()[2].upper == approx(fits[2].mean_interval().upper, rel=1e-5)
    with pytest.raises(IndexError):
        fits[3]
    with pytest.raises(TypeError, match="not a batch"):
        fits[0][0]
    with pytest.raises(TypeError, match="cannot be unpacked"):
        _, _, _ = fits.mean_interval()


def test_a_fit_inside_a_model_is_frozen_or_says_that_it_was_not():
    eqx = pytest.importorskip("equinox")

    class Model(eqx.Module):
        prior: lb.Fit
        location: jax.Array

    def stepped(trainable):
        model, optimiser = Model(lb.fit(Y, 0.5), jnp.array(5.0)), optax.adamw(0.1)
        trained, fixed = eqx.partition(
            model, trainable, is_leaf=lambda node: trainable is frozen and isinstance(node, lb.Fit)
        )
        gradient = jax.grad(
            lambda part: -(whole := combined(part, fixed)).prior.logpdf(whole.location)
        )(trained)
        updates, _ = optimiser.update(gradient, optimiser.init(trained), trained)
        return combined(optax.apply_updates(trained, updates), fixed)

    def combined(*parts):
        return eqx.combine(
            *parts,
            is_leaf=lambda node: isinstance(node, lb.Fit) and None in [p.prior for p in parts],
        )

    def frozen(node):
        return eqx.is_inexact_array(node)

    good, spoilt = stepped(frozen), stepped(eqx.is_inexact_array)
    assert good.location < 5 and good.prior.status == lb.Status.OK
    assert good.prior.pdf(2.0) == lb.fit(Y, 0.5).pdf(2.0)
    assert spoilt.prior.status == lb.Status.ALTERED and np.isnan(spoilt.prior.pdf(2.0))


@pytest.mark.slow
def test_flax_leaves_a_fit_alone_in_a_variable():
    nnx = pytest.importorskip("flax.nnx")

    class Model(nnx.Module):
        def __init__(self):
            self.prior, self.location = nnx.Variable(lb.fit(Y, 0.5)), nnx.Param(jnp.array(5.0))

    @nnx.jit
    def step(model, optimiser):
        gradient = nnx.grad(lambda m: -m.prior.get_value().logpdf(m.location[...]))(model)
        optimiser.update(model, gradient)

    model = Model()
    step(model, nnx.Optimizer(model, optax.adamw(0.1), wrt=nnx.Param))
    assert model.location[...] < 5 and model.prior.get_value().pdf(2.0) == lb.fit(Y, 0.5).pdf(2.0)


def test_a_float64_fit_opens_in_float32_only_if_nothing_is_lost(float64):
    far, near = (pickle.dumps(lb.fit(offset + Y, 0.5, bias=None)) for offset in (1e8, 0))
    expected = float(pickle.loads(far).pdf(1e8 + 2))
    jax.config.update("jax_enable_x64", False)
    assert pickle.loads(near).pdf(2.0) == approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        pickle.loads(far)


@pytest.mark.parametrize("offset", [1e6, 1e8])
def test_values_that_jit_has_rounded_give_no_number(offset):
    assert np.isnan(jax.jit(lambda y: lb.density(y, offset + 2, 0.5))(offset + Y))


@pytest.mark.toolchain
def test_resampling_in_a_loop_compiles_once(compilations):
    counts = []
    for seed in range(3):
        lb.bootstrap_sample(jax.random.key(seed), Y, shape=(200, 100))
        counts.append(len(compilations))
    assert counts[0] == counts[2]
