"""Transforms on the versions of jaxlib whose threads can deadlock on a CPU. CI runs one of them."""

import math
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from lbjax._samples import sums

from ..processes import succeed

TRANSFORM = r"stablehlo.fft .*length = \[(\d+)\] : \(tensor<([\dx]*?)\d+x[a-z]"


def batches_in(text):
    """The rows and the length of each transform."""
    found = re.findall(TRANSFORM, text)
    return {(math.prod(map(int, rows.split("x")[:-1])), int(length)) for length, rows in found}


@pytest.mark.parametrize(("samples", "length"), [(9, 2**12), (2, 2**16)])
def test_no_batch_is_large_enough_for_a_cpus_threads(samples, length, monkeypatch):
    def work(transforms):
        def loss(rows):
            return jnp.sum(transforms.irfft(transforms.rfft(rows, length) ** 2) ** 2)

        return jax.jit(jax.vmap(jax.value_and_grad(loss)))

    monkeypatch.setattr(sums, "_MAY_DEADLOCK", True)
    rows = np.random.default_rng(0).random((samples, 2, 50), np.float32)
    batches = batches_in(work(sums).lower(rows).as_text())
    assert batches and all(count == 1 or count * length < 2**15 for count, _ in batches)
    for found, expected in zip(work(sums)(rows), work(jnp.fft)(rows), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    for_cuda = jax.export.export(work(sums), platforms=["cuda"])(rows).mlir_module()
    assert batches_in(for_cuda) == {(2 * samples, length)}


@pytest.mark.skipif(not sums._MAY_DEADLOCK, reason="this jaxlib does not deadlock")
def test_a_batch_with_independent_transforms_ends():
    """In a process of its own, so that a hang ends in a timeout."""
    script = """
import jax, numpy as np, lbjax as lb
y = np.random.default_rng(0).gamma(4.0, size=(300, 500))
choose = jax.jit(jax.vmap(lambda y: lb.select_bandwidth(y, "bootstrap_mise").status))
print(sum(choose(y).any() for _ in range(20)))
"""
    assert succeed("-c", script) == "0\n"
