"""Density estimation from length-biased samples, on JAX."""

from ._engine.interrupts import interrupts_held as _interrupts_held

with _interrupts_held():
    from . import models, study, theory
    from ._api.bandwidths import (
        local_bandwidth,
        local_cdf_bandwidth,
        plot_criterion,
        select_bandwidth,
        select_cdf_bandwidth,
    )
    from ._api.compare import Comparison, StationarityTest, compare, stationarity_test
    from ._api.fit import fit, fit_classes
    from ._api.functions import (
        bhattacharyya_density,
        bootstrap_mise,
        bootstrap_sample,
        cdf,
        cv_score,
        density,
    )
    from ._api.result import Fit
    from ._engine.status import DoubtfulResultWarning, Status
    from ._inference.critical import Band, Estimate
    from ._paper.kernels import Kernel
    from ._paper.selectors import Selection

__version__ = "0.3.0"

__all__ = [
    "Band",
    "Comparison",
    "DoubtfulResultWarning",
    "Estimate",
    "Fit",
    "Kernel",
    "Selection",
    "StationarityTest",
    "Status",
    "bhattacharyya_density",
    "bootstrap_mise",
    "bootstrap_sample",
    "cdf",
    "compare",
    "cv_score",
    "density",
    "fit",
    "fit_classes",
    "local_bandwidth",
    "local_cdf_bandwidth",
    "models",
    "plot_criterion",
    "select_bandwidth",
    "select_cdf_bandwidth",
    "stationarity_test",
    "study",
    "theory",
]

# Pickles then refer to the public names, which never move.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__
