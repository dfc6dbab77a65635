"""Checking a user's kernel, since a wrong attribute would give wrong numbers silently."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .numerics import Elementwise


def check_kernel(kernel: Any, reach: float) -> None:
    """Compare each attribute with what integrating the density gives."""

    def at(function: Elementwise, u: np.ndarray) -> np.ndarray:
        return np.broadcast_to(jax.device_get(function(jnp.asarray(u))), u.shape).astype(float)

    step = reach / 4000
    u = step * (np.arange(-8000, 8000) + 0.5)
    masses, within = at(kernel.pdf, u) * step, np.abs(u) < reach
    if masses[~within].sum() > (1e-6 if kernel.compact else 1e-3):
        advice = "give compact=False" if kernel.compact else "make it narrower"
        raise ValueError(f"kernel {kernel.name!r} has mass beyond ±{reach:g}: {advice}")
    below, lags = np.cumsum(masses) - masses / 2, np.array([0, 1000, 3000])
    frequencies = np.array([0.5, 2.0, 4.0])
    overlaps = [masses @ np.roll(masses, lag) / step for lag in lags]
    comparisons = {
        "pdf": ([masses.sum(), np.abs(masses).sum(), 1 + np.abs(masses - masses[::-1]).sum()], 1),
        "cdf": (at(kernel.cdf, u), below),
        "self_convolution": (at(kernel.self_convolution, step * lags), overlaps),
        "fourier": (
            1 + at(kernel.fourier, frequencies),
            1 + np.cos(frequencies[:, None] * u) @ masses,
        ),
        "variance": (kernel.variance, masses @ u**2),
        "roughness": (kernel.roughness, overlaps[0]),
        "kappa": (kernel.kappa, 2 * masses @ (u * below)),
    }
    for name, (given, implied) in comparisons.items():
        if not np.max(np.abs(np.subtract(given, implied))) <= 5e-3 * np.max(np.abs(implied)):
            fault = "is not a symmetric density" if name == "pdf" else "does not agree with its pdf"
            raise ValueError(f"the {name} of kernel {kernel.name!r} {fault}")
