"""Every numerical function of a sample, for tests that apply to them all."""

import numpy as np
import pytest

import lbjax as lb

from . import reference

X = np.array([0.5, 2.0, 6.0], np.float32)


def selector(method, **fixed):
    return lambda y, **options: lb.select_bandwidth(y, method, **fixed, **options).bandwidth


def bounded(y, boundary="linear", **options):
    return lb.fit(y, "rule_of_thumb", support=(0.1, 30), boundary=boundary, **options)


FUNCTIONS = {method: selector(method) for method in reference.METHODS} | {
    "epanechnikov cv": selector("cv", kernel="epanechnikov"),
    "rectangular cv": selector("cv", kernel="rectangular"),
    "cdf cv": lambda y, **o: lb.select_cdf_bandwidth(y, "cv", **o).bandwidth,
    "cdf plug-in": lambda y, **o: lb.select_cdf_bandwidth(y, **o).bandwidth,
    "density": lambda y, **o: lb.density(y, X, 0.5, **o),
    "cdf": lambda y, **o: lb.cdf(y, X, 0.5, **o) + lb.cdf(y, X, **o),
    "bhattacharyya": lambda y, **o: lb.bhattacharyya_density(y, X, 0.5, **o),
    "cv_score": lambda y, **o: lb.cv_score(y, X, **o),
    "bootstrap_mise curve": lambda y, **o: lb.bootstrap_mise(y, X, **o),
    "local": lambda y, **o: lb.local_bandwidth(y, X, **o),
    "pdf": lambda y, **o: bounded(y, **o).pdf(X),
    "logpdf": lambda y, **o: bounded(y, "reflect", **o).logpdf(X),
    "quantile": lambda y, **o: bounded(y, "reflect", **o).quantile(X / 10),
    "grid": lambda y, **o: lb.fit(y, 0.5, **o).grid(16)[1],
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
