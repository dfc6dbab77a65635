"""What a simulation may do with each sample of a batch, as functions of that sample."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lbjax as lb
from lbjax._curve.bandwidths import METHODS

Work: TypeAlias = Callable[[Array], Any]

X = np.linspace(0.1, 8, 200, dtype=np.float32)
BANDWIDTHS = np.geomspace(0.05, 2, 100, dtype=np.float32)
SHARES = np.array([0.1, 0.5, 0.9], np.float32)


def _bits(y: Array) -> Array:
    """Those of float32, which are the same on every device and in either precision."""
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(y).astype(jnp.float32), jnp.uint32)


def _key(y: Array) -> Array:
    return jax.random.key(_bits(y[0]))


def _selected(method: str, y: Array, **options: Any) -> Array:
    return lb.select_bandwidth(y, method, **options).bandwidth


def _noise(y: Array) -> Array:
    """Numbers from 0 to 1 that differ between samples, as the other columns would."""
    return (_bits(y) % 1024).astype(y.dtype) / 1024


def _labels(y: Array) -> Array:
    return (_noise(y) * 20).astype(jnp.int32)


def _classes(y: Array, **options: Any) -> lb.Fit:
    return lb.fit_classes(jnp.cumsum(y[:21]), y[21:41], **options)


def _surveyed(y: Array) -> dict[str, Array]:
    return {
        "weights": _noise(y) * (_noise(y) > 0.1),
        "cluster": _labels(y),
        "strata": _labels(y) % 4,
    }


def _compared(y: Array, **design: Any) -> list[Array]:
    result = lb.compare(y, jnp.arange(len(y)) % 2, key=_key(y), **design)
    return [leaf for leaf in jax.tree.leaves(result) if leaf.dtype == y.dtype]


def _of_other_columns(y: Array) -> list[Array]:
    fit = lb.fit(y, 0.3, **_surveyed(y))
    return [limit for e in (fit.mean_of(y**2), fit.total_of(y**2)) for limit in (e.lower, e.upper)]


SELECTORS: dict[str, Work] = {
    **{method: functools.partial(_selected, method) for method in METHODS},
    "cv, Epanechnikov": functools.partial(_selected, "cv", kernel="epanechnikov"),
    "cv, rectangular": functools.partial(_selected, "cv", kernel="rectangular"),
    "cv, two bounds": functools.partial(_selected, "cv", support=(0.01, 99)),
    "CDF plug-in": lambda y: lb.select_cdf_bandwidth(y).bandwidth,
    "CDF cv": lambda y: lb.select_cdf_bandwidth(y, "cv").bandwidth,
    "local": lambda y: lb.local_bandwidth(y, X),
}
FUNCTIONS: dict[str, Work] = {
    "cv_score": lambda y: lb.cv_score(y, BANDWIDTHS),
    "bootstrap_mise curve": lambda y: lb.bootstrap_mise(y, BANDWIDTHS),
    "density and cdf": lambda y: (lb.density(y, X, 0.3), lb.cdf(y, X)),
    "bootstrap_sample": lambda y: lb.bootstrap_sample(_key(y), y),
    "stationarity_test": lambda y: lb.stationarity_test(y, entry=y * _noise(y)).statistic,
    "compare": _compared,
    "compare, strata": lambda y: _compared(y, **_surveyed(y)),
    "compare, Vardi": lambda y: _compared(y, event=_noise(y) < 0.7),
    "compare, late entry, strata": lambda y: _compared(
        y, event=_noise(y) < 0.7, entry=y * _noise(y), **_surveyed(y)
    ),
    "mean_of, total_of": _of_other_columns,
    "bootstrap_mse": lambda y: lb.theory.bootstrap_mse(y, X, 0.3),
    "ise": lambda y: lb.theory.ise(lb.fit(y, 0.3), lb.models.gamma(3.0)),
}
DESIGNS: dict[str, Callable[..., lb.Fit]] = {
    "length bias": lb.fit,
    "a bias function, counts": lambda y, *h: lb.fit(y, *h, bias=jnp.sqrt, counts=_labels(y)),
    "weights, clusters": lambda y, *h: lb.fit(y, *h, weights=1 + _noise(y), cluster=_labels(y)),
    "strata": lambda y, *h: lb.fit(y, *h, **_surveyed(y)),
    "two bounds": lambda y, *h: lb.fit(y, *h, support=(0.01, 99), boundary="linear"),
    "log scale": lambda y, *h: lb.fit(y, *h, scale="log"),
    "Vardi": lambda y, *h: lb.fit(y, *h, event=_noise(y) < 0.7),
    "product-limit": lambda y, *h: lb.fit(y, *h, event=_noise(y) < 0.7, entry=y * _noise(y)),
    "counted classes": lambda y, *_: _classes(y, size=len(y)),
}
METHODS_OF_A_FIT: dict[str, Callable[[lb.Fit, Array], Any]] = {
    "pdf": lambda fit, _: fit.pdf(X),
    "logpdf": lambda fit, _: fit.logpdf(X),
    "cdf": lambda fit, _: fit.cdf(X),
    "hazard": lambda fit, _: fit.hazard(X),
    "quantile": lambda fit, _: fit.quantile(SHARES),
    # Draws have no derivative where mass may be unplaced.
    "sample": lambda fit, key: (
        fit if fit._kde.sample.unplaced is None else jax.lax.stop_gradient(fit)
    ).sample(key, 1000),
    "grid": lambda fit, _: fit.grid(),
    "mean, median, biased": lambda fit, _: (fit.mean, fit.median, fit.biased("length").std),
    "mean_interval": lambda fit, _: fit.mean_interval(),
    "quantile_interval": lambda fit, _: fit.quantile_interval(SHARES),
    "band": lambda fit, key: fit.band(key, X),
    "simultaneous band": lambda fit, key: fit.band(key, X, simultaneous=True, curve="cdf"),
}


def fitted(design: str) -> Work:
    """The default fit, and its density so that none of it is left out."""
    return lambda y: DESIGNS[design](y).pdf(X[:3])


def used(design: str, methods: Iterable[str]) -> Work:
    def work(y: Array) -> list[Any]:
        fit = DESIGNS[design](y, 0.3)
        return [METHODS_OF_A_FIT[method](fit, _key(y)) for method in methods]

    return work


def gradient(work: Work) -> Work:
    """In every value of the sample."""
    return jax.grad(lambda y: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(work(y))))


WORKS: dict[str, Work] = {
    **SELECTORS,
    **FUNCTIONS,
    **{design: fitted(design) for design in DESIGNS},
    **{f"fit: {method}": used("length bias", [method]) for method in METHODS_OF_A_FIT},
    **{f"{design}: every method": used(design, METHODS_OF_A_FIT) for design in list(DESIGNS)[1:]},
}
