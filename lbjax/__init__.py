"""Density estimation from length-biased samples, on JAX."""

from . import models
from ._band import Band
from ._bandwidth import Selection, select_bandwidth, select_cdf_bandwidth
from ._curves import bhattacharyya_density, bootstrap_mise, cdf, cv_score, density
from ._fit import Fit, fit
from ._kernels import Kernel
from ._local import local_bandwidth, local_cdf_bandwidth
from ._resample import bootstrap_sample
from ._status import DoubtfulResultWarning, Status

__version__ = "0.1.0"
