"""JAX's strict modes, meshes and devices. It runs in a process that has two devices."""

import contextlib
import functools

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import lbjax as lb

from .. import reference
from ..functions import FUNCTIONS, X
from ..processes import succeed

BATCH = np.stack([reference.gamma_sample(300, seed) for seed in range(2)]).astype(np.float32)
ROWS = np.arange(300)


def errors(y):
    fit, key = lb.fit(y, 0.5, cluster=ROWS % 9, scale="log"), jax.random.key(0)
    return (
        fit.band(key, X, simultaneous=True).upper,
        fit.quantile_interval(0.5).upper,
        fit.sample(key, 2),
    )


def surveyed(y):
    design = {"weights": ROWS % 7, "cluster": ROWS % 9, "strata": ROWS % 2}
    fit, result = lb.fit(y, 0.5, **design), lb.compare(y, ROWS % 5 > 1, **design)
    return result.pvalue, result.median.upper, fit.mean_of(y).upper, fit.total_of(y).upper


TABLE = FUNCTIONS | {
    "surveyed": surveyed,
    "errors": errors,
    "Vardi": lambda y: lb.fit(y, 0.5, event=ROWS % 3 > 0).mean_error,
    "product-limit": lambda y: lb.fit(y, 0.5, event=ROWS % 3 > 0, entry=ROWS % 4 / 50).hazard(X),
    "stationarity": lambda y: lb.stationarity_test(y, entry=ROWS % 4 / 50).statistic,
    "classes": lambda y: lb.fit_classes(np.arange(1.0, 302), y, bias="area").biased("length").mean,
    "resampling": lambda y: lb.bootstrap_sample(jax.random.key(0), y, shape=3),
    "theory": lambda y: lb.theory.bootstrap_mse(y, X, 0.5),
}
ALWAYS = ("pdf",)
EXECUTED = (*ALWAYS, "cdf cv", "cv", "Vardi")


def mesh(kind):
    return Mesh(np.array(jax.devices()), ("rows",), axis_types=(kind,))


def strictly(function, run):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return run(function, BATCH[1]), on_the_second_device(function)


def under_shard_map(function, run):
    rows = PartitionSpec("rows")
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh(AxisType.Auto), in_specs=rows, out_specs=rows
    )
    return (jax.tree.map(lambda a: a[1], run(mapped, BATCH)),)


def on_an_explicit_mesh(function, run):
    explicit = mesh(AxisType.Explicit)
    batch, y = (
        jax.device_put(a, NamedSharding(explicit, PartitionSpec("rows"))) for a in (BATCH, BATCH[1])
    )
    with jax.set_mesh(explicit):
        return jax.tree.map(lambda a: a[1], run(jax.vmap(function), batch)), run(function, y)


def on_the_second_device(function):
    y = jax.device_put(BATCH[1], jax.devices()[1])
    guarded = function not in (errors, TABLE["resampling"])  # which make a key of their own
    with jax.transfer_guard("disallow") if guarded else contextlib.nullcontext():
        result = function(y)
    assert all(leaf.devices() == y.devices() for leaf in jax.tree.leaves(result))
    return result


def executed(function, y):
    return jax.device_get(jax.jit(function)(y))


def lowered(function, y):
    """A mode that is not served fails here. Compiling every function in each would take minutes."""
    jax.jit(function).lower(y)


def check(*names):
    for name in names:
        expected = TABLE[name](BATCH[1])
        for mode in (strictly, under_shard_map, on_an_explicit_mesh):
            compare = functools.partial(
                np.testing.assert_allclose, rtol=5e-3, err_msg=f"{name}, {mode.__name__}"
            )
            for result in mode(TABLE[name], executed if name in EXECUTED else lowered):
                if result is not None:
                    jax.tree.map(compare, result, expected)


def with_two_devices(call, request):
    script = "import jax; jax.config.update('jax_num_cpu_devices', 2)\n"
    script += f"import {__name__} as table; table.{call}; print('agreed')"
    assert succeed("-c", script, cwd=request.config.rootpath) == "agreed\n"


OTHERS = [name for name in TABLE if name not in ALWAYS]


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(ALWAYS, marks=pytest.mark.toolchain),
        *(pytest.param(OTHERS[k::2], marks=pytest.mark.exhaustive) for k in range(2)),
    ],
    ids=lambda names: names[0],
)
def test_every_mode_gives_the_usual_result(names, request):
    with_two_devices(f"check(*{names!r})", request)


def check_a_slow_path_on_one_device():
    """The sample is shared, so the gradient is a sum over devices of which one goes slowly."""
    y, bandwidths, rows = reference.gamma_sample(700), np.array([0.3, 0.002]), PartitionSpec("rows")

    def slope(share):
        def total(power):
            def squares(h):
                return (lb.fit(y, h, bias=lambda value: value**power).grid()[1] ** 2).sum()

            return share(jax.vmap(squares))(bandwidths).sum()

        return jax.jit(jax.grad(total))(1.0)

    on_two = functools.partial(
        jax.shard_map, mesh=mesh(AxisType.Auto), in_specs=rows, out_specs=rows
    )
    np.testing.assert_allclose(slope(on_two), slope(lambda function: function), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_slow_path_on_one_device_gives_the_usual_gradient(request):
    with_two_devices("check_a_slow_path_on_one_device()", request)
