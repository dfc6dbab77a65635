"""Test densities beyond the paper's. The default selector was trained on none of them."""

import jax.numpy as jnp
import numpy as np

from lbjax import models

# Marron and Wand (1992), as (weight, mean, standard deviation).
_MARRON_WAND = {
    "Gaussian": [(1, 0, 1)],
    "skewed": [(1 / 5, 0, 1), (1 / 5, 1 / 2, 2 / 3), (3 / 5, 13 / 12, 5 / 9)],
    "strongly skewed": [(1 / 8, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)],
    "kurtotic": [(2 / 3, 0, 1), (1 / 3, 0, 1 / 10)],
    "outlier": [(1 / 10, 0, 1), (9 / 10, 0, 1 / 10)],
    "bimodal": [(1 / 2, -1, 2 / 3), (1 / 2, 1, 2 / 3)],
    "separated bimodal": [(1 / 2, -3 / 2, 1 / 2), (1 / 2, 3 / 2, 1 / 2)],
    "skewed bimodal": [(3 / 4, 0, 1), (1 / 4, 3 / 2, 1 / 3)],
    "trimodal": [(9 / 20, -6 / 5, 3 / 5), (9 / 20, 6 / 5, 3 / 5), (1 / 10, 0, 1 / 4)],
    "claw": [(1 / 2, 0, 1)] + [(1 / 10, k / 2 - 1, 1 / 10) for k in range(5)],
    "double claw": [(49 / 100, m, 2 / 3) for m in (-1, 1)]
    + [(1 / 350, (k - 3) / 2, 1 / 100) for k in range(7)],
    "asymmetric claw": [(1 / 2, 0, 1)]
    + [(2 ** (1 - k) / 31, k + 1 / 2, 2.0**-k / 10) for k in range(-2, 3)],
    "asymmetric double claw": [(46 / 100, m, 2 / 3) for m in (-1, 1)]
    + [(1 / 300, -k / 2, 1 / 100) for k in (1, 2, 3)]
    + [(7 / 300, k / 2, 7 / 100) for k in (1, 2, 3)],
    "smooth comb": [(2 ** (5 - k) / 63, (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6)],
    "discrete comb": [(2 / 7, (12 * k - 15) / 7, 2 / 7) for k in range(3)]
    + [(1 / 21, 2 * k / 7, 1 / 21) for k in (8, 9, 10)],
}
_SHIFT = 4.0


def marron_wand() -> list[models.Model]:
    return [
        models.mixture(
            [models.normal(m + _SHIFT, s) for _, m, s in parts], [w for w, _, _ in parts], name=name
        )
        for name, parts in _MARRON_WAND.items()
    ]


def skewed() -> list[models.Model]:
    weibulls = [
        models.from_density(
            lambda x, k=k: x ** (k - 1) * jnp.exp(-(x**k)), (0, np.inf), name=f"Weibull({k})"
        )
        for k in (1.5, 2, 5)
    ]
    return [*(models.lognormal(0, sigma) for sigma in (0.25, 0.5, 1)), *weibulls]


def bounded() -> list[models.Model]:
    return [
        models.from_density(lambda x: jnp.exp(-x), (1, np.inf), name="1 + exponential"),
        models.mixture([models.normal(1, 1)], support=(1, np.inf), name="1 + half-normal"),
        models.mixture(
            [models.normal(2, 1)], support=(1, np.inf), name="normal cut below its mode"
        ),
        models.from_density(jnp.ones_like, (1, 2), name="uniform"),
        models.from_density(lambda x: jnp.exp(-x), (0, np.inf), name="exponential"),
    ]
