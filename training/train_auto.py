"""Train the network of the default selector, and write its weights into the package.

    python training/train_auto.py

Simulated samples are kept in build/training, so that a second run only trains. Delete that folder
after changing the features or the random models.
"""

import argparse
import functools
import json
import multiprocessing
import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from random_models import Design, random_design

from lbjax._curve import auto
from lbjax._designs.prepare import prepare
from lbjax._paper import kernels
from lbjax._paper.selectors import Request
from lbjax._samples.sample import moments
from lbjax._samples.support import Boundaries
from lbjax.models._model import draw, sampling_table
from lbjax.study._error import Truth, squared_error, tabulate_truth

REPLICATIONS = 12
DESIGNS_PER_FILE = 1000
LONGEST = 8192
LAYERS = ((3, 20), (3, 20), (5, 12), (1, 1))  # window and width
CACHE = Path(__file__).parent.parent / "build" / "training"
# ISE is tabulated at half rungs, a little beyond both ends of the ladder.
TABULATED = np.arange(-1, auto.RUNGS, 0.5)


@functools.partial(jax.jit, static_argnames="length")
def _replicate(
    keys: Array, table: tuple[Array, Array], truth: Truth, design: Array, length: int
) -> dict[str, Array]:
    power, size, rounding, many = design

    def one(key: Array) -> dict[str, Array]:
        y, counts = draw(key, (length,), *table), (jnp.arange(length) < size).astype(float)
        if length == LONGEST:
            lumped = _lumped(key, table, size)
            y, counts = jax.tree.map(lambda a, b: jnp.where(many, a, b), lumped, (y, counts))
        collected = {"bias": lambda v: v**power, "counts": counts}
        summary = moments(prepare(y, collected))
        step = jnp.where(rounding > 0, rounding * summary.spread * summary.concentration**0.2, 1)
        y = jnp.where(rounding > 0, (jnp.floor(y / step) + 0.5) * step, y)
        sample = prepare(y.astype(jnp.float32), collected)
        evidence = auto.evidence_from(
            *auto.gather(Request(sample, Boundaries(), None, kernels.GAUSSIAN))[1:]
        )
        precise, h = prepare(y, collected), truth.curve_bandwidths()
        curves = [
            squared_error(precise, truth, kernel)(h * kernels.width_ratio(kernel, kernels.GAUSSIAN))
            for kernel in (kernels.GAUSSIAN, kernels.EPANECHNIKOV)
        ]
        ladder = jnp.log(evidence.widest) - auto.RUNG_STEP * TABULATED
        errors = [jnp.interp(ladder, jnp.log(h), jnp.log(jnp.maximum(c, 1e-30))) for c in curves]
        return {
            "features": evidence.features.astype(jnp.float16),
            "usable": evidence.usable,
            "curves": jnp.stack(curves),
            "errors": jnp.stack(errors),
            "failed": sample.status >= 10,
        }

    results = jax.vmap(one)(keys)
    best = results.pop("curves").mean(axis=0).min(axis=1)
    relative = (results.pop("errors") - jnp.log(best)[:, None]).astype(jnp.float16)
    return {**results, "log_errors": relative}


def _lumped(key: Array, table: tuple[Array, Array], size: Array) -> tuple[Array, Array]:
    """A huge sample as counts on a fine mesh."""
    edges, masses = table
    values = edges[:-1, None] + jnp.diff(edges)[:, None] * jnp.array([0.25, 0.75])
    counts = jax.random.poisson(key, jnp.repeat(masses / masses.sum() * size / 2, 2))
    return values.ravel(), counts.astype(float)


def _simulate_design(design: Design, seed: int) -> dict[str, np.ndarray]:
    bias = [None, "length", "area", "volume"][design.power]
    length = next((length for length in (128, 512) if design.size <= length), LONGEST)
    table, truth = (
        sampling_table(design.model, bias),
        tabulate_truth(design.model, least_nodes=length),
    )
    settings = np.array([design.power, design.size, design.rounding, design.size > LONGEST], float)
    keys = jax.random.split(jax.random.key(seed), REPLICATIONS)
    results = jax.device_get(_replicate(keys, table, truth, settings, length))
    usable = not results.pop("failed").any() and np.isfinite(results["log_errors"]).all()
    return results if usable else {}


def simulate_file(index: int) -> Path:
    path = CACHE / f"{index}.npz"
    if not path.exists():
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore")
        rng = np.random.default_rng(index)
        seeds = index * DESIGNS_PER_FILE + np.arange(DESIGNS_PER_FILE)
        cells = [cell for seed in seeds if (cell := _simulate_design(random_design(rng), seed))]
        np.savez(path, **{name: np.stack([cell[name] for cell in cells]) for name in cells[0]})
    return path


def _ratios(network: auto.Network, batch: dict[str, Array]) -> tuple[Array, Array]:
    """Each design's mean ISE over that of h_MISE, and a smoother stand-in to start training on."""

    def one(features: Array, usable: Array, log_errors: Array) -> tuple[Array, Array]:
        chances = auto.rung_chances(network, features.astype(jnp.float32), usable)
        rung, logs = chances @ jnp.arange(auto.RUNGS), log_errors.astype(jnp.float32)
        chosen = jax.vmap(lambda curve: jnp.interp(rung, TABULATED, curve))(logs)
        return jnp.exp(chosen).mean(), (logs[:, 2::2] @ chances).mean()

    errors, expected = jax.vmap(jax.vmap(one))(
        batch["features"], batch["usable"], batch["log_errors"]
    )
    return errors.mean(axis=1), expected.mean(axis=1)


def _initial_network(inputs: int) -> auto.Network:
    rng, network = np.random.default_rng(0), []
    for window, width in LAYERS:
        weights = rng.normal(0, (window * inputs) ** -0.5, (window, inputs, width))
        network.append((jnp.asarray(weights, jnp.float32), jnp.zeros(width)))
        inputs = width
    return network


def train(data: dict[str, np.ndarray], steps: int) -> auto.Network:
    schedule = optax.warmup_cosine_decay_schedule(0, 1e-2, steps // 50, steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.5), optax.adamw(schedule, weight_decay=0.01)
    )

    def loss(network: auto.Network, batch: dict[str, Array], progress: Array) -> Array:
        ratios, expected = _ratios(network, batch)
        # Between the geometric mean and the worst case, without chasing hopeless designs.
        penalty = jnp.log(ratios) + 3 * jnp.tanh(jnp.maximum(jnp.log(ratios), 0) ** 2)
        warm = jnp.clip(progress * 10, 0, 1)
        return jnp.mean(warm * penalty + (1.02 - warm) * expected)

    @jax.jit
    def update(state: tuple, batch: dict[str, Array], progress: Array) -> tuple:
        network, memory = state
        updates, memory = optimiser.update(
            jax.grad(loss)(network, batch, progress), memory, network
        )
        return optax.apply_updates(network, updates), memory

    held_out = {name: array[:DESIGNS_PER_FILE] for name, array in data.items()}
    network, rng = _initial_network(data["features"].shape[-1]), np.random.default_rng(0)
    state = network, optimiser.init(network)
    for step in range(1, steps + 1):
        rows = rng.integers(DESIGNS_PER_FILE, len(data["features"]), 48)
        state = update(state, {name: array[rows] for name, array in data.items()}, step / steps)
        if step % (steps // 10) == 0:
            ratios = np.asarray(jax.jit(_ratios)(state[0], held_out)[0])
            print(f"step {step}: held-out geometric mean {np.exp(np.log(ratios).mean()):.4f}")
    return state[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=20, help="thousands of designs to simulate")
    parser.add_argument("--steps", type=int, default=30_000)
    arguments = parser.parse_args()
    CACHE.mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        files = [np.load(path) for path in pool.map(simulate_file, range(arguments.files), 1)]
    data = {name: np.concatenate([file[name] for file in files]) for name in files[0]}
    layers = [
        json.dumps([np.asarray(part, float).round(4).tolist() for part in layer])
        for layer in train(data, arguments.steps)
    ]
    target = Path(auto.__file__).with_name(auto.WEIGHTS_FILE)
    target.write_text("[\n" + ",\n".join(layers) + "\n]\n")


if __name__ == "__main__":
    main()
