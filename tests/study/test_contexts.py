"""A study under the caller's JAX settings, and with callbacks."""

import dataclasses

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest

import lbjax as lb
from lbjax.study import _step

from ..processes import succeed
from .rows import run

pytestmark = pytest.mark.optimised


@pytest.mark.toolchain
def test_the_default_generator_changes_nothing():
    def errors(chunk):
        return [row["m1"] for row in run([3], [50], ["rule_of_thumb"], 8, chunk=chunk).rows()]

    expected = errors(8)
    with jax.default_prng_impl("rbg"):
        np.testing.assert_allclose(errors(4), expected, rtol=1e-4)


CONTEXTS = {
    "jax_threefry_partitionable": (jax.threefry_partitionable, False),
    "jax_enable_x64": ((jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64, True),
}


@pytest.mark.toolchain
@pytest.mark.parametrize("setting", CONTEXTS)
def test_a_context_does_what_the_global_setting_does(setting):
    def rows():
        return run([3], [50], ["rule_of_thumb"], 12, chunk=3).rows()

    context, value = CONTEXTS[setting]
    usual = rows()
    with context(value):
        within = rows()
    jax.config.update(setting, value)
    try:
        assert within == rows() != usual
    finally:
        jax.config.update(setting, not value)


@pytest.mark.toolchain
def test_strict_modes_and_a_mesh_change_nothing(tmp_path):
    settings = [3], [50], ["rule_of_thumb"], 12
    explicit = jax.sharding.Mesh(np.array(jax.devices()), "rows", (jax.sharding.AxisType.Explicit,))
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.set_mesh(explicit),
    ):
        rows = run(*settings, chunk=3, out=tmp_path).rows()
    assert rows == run(*settings, chunk=3).rows()


@pytest.mark.toolchain
def test_a_selector_is_traced_under_the_callers_contexts():
    def careless(y):
        return jnp.mean(y * jnp.ones((2, 1)))

    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        run([3], [50], [careless], 12, chunk=3)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        run([3], [50], {"nan": lambda y: jnp.log(-y[0])}, 12, chunk=3)


@pytest.mark.parametrize("role", ["selector", "bias", "kernel"])
def test_a_callback_of_any_kind_at_any_size_keeps_chunks_apart(role):
    def printing(y):
        if jnp.shape(y) == (77,):
            jax.debug.print("{}", y[0])
        return y

    usual = lb.Kernel.named("epanechnikov")
    own = dataclasses.replace(usual, cdf=lambda u: usual.cdf(printing(u)))
    plan = _step.Plan(
        printing if role == "bias" else None, own if role == "kernel" else usual, False
    )
    methods = ["cv", lambda y: printing(y).std()] if role == "selector" else []
    with jax.default_device(jax.devices("cpu")[0]):
        assert _step.devices_for(plan, methods, [50]).threaded
        assert not _step.devices_for(plan, methods, [50, 77]).threaded


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_selector_may_fit_a_long_sample_while_it_is_traced_or_run(devices):
    """In a process of its own, so that a hang ends in a timeout."""
    script = f"""
import jax, numpy as np, lbjax as lb
jax.config.update("jax_num_cpu_devices", {devices})
long = np.random.default_rng(0).gamma(4.0, size=600_000)
def spread(y):
    return np.float32(lb.fit(np.asarray(y), 0.1).std)
for n, selector in (
    (50, lambda y: lb.fit(long, 0.1).std / 10),
    (40_000, lambda y: jax.pure_callback(spread, y[0], y, vmap_method="sequential") / 10),
):
    row = lb.study.run([lb.models.gamma(3.0)], [n], [selector], 12, chunk=2).rows()[1]
    print(round(row["mean_bandwidth"], 2))
"""
    assert succeed("-c", script).split() == ["0.17", "0.17"]
