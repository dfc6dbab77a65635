"""The published values for the real samples: WData 0.1.0's, and exact float64 sums."""

import numpy as np
import pytest

import lbjax as lb

from .. import reference
from ..reference import approx

pytestmark = pytest.mark.optimised

X = [0.25, 0.5, 1.0, 2.0]


@pytest.fixture(params=["float32", "float64"])
def agrees(request):
    if request.param == "float64":
        request.getfixturevalue("float64")

    def check(ours, printed):
        for value, text in zip(np.ravel(ours), printed.split(), strict=True):
            if request.param == "float64":
                assert f"{value:.{len(text.split('.')[1])}f}" == text
            else:
                assert value == approx(float(text), rel=1e-4)

    return check


def test_shrub_widths(shrubs, agrees):
    fit = lb.fit(shrubs, 0.2)
    agrees([fit.mean, fit.std, fit.effective_size], "0.6305807 0.4693253 50.62833")
    agrees(lb.density(shrubs, X, 0.2), "0.9332659 0.8646634 0.4259789 0.0718194")
    agrees(lb.cv_score(shrubs, 0.2), "-0.7012239")
    agrees(lb.cdf(shrubs, X), "0.2986675 0.4970591 0.8170269 0.9904622")
    # WData prints 0.9830452 for the last, where a direct sum gives 0.983045148.
    agrees(lb.cdf(shrubs, X, 0.2), "0.2409772 0.4746361 0.7938326 0.9830451")
    methods = "rule_of_thumb", "bootstrap_rt", "bootstrap_opt", "cv"
    # The direct sum's slope is 0 at 0.095319151, so CV's last digit rounds up.
    chosen = [lb.fit(shrubs, method).bandwidth for method in methods]
    agrees(chosen, "0.2267686 0.2150475 0.2026644 0.0953191")
    agrees(lb.select_bandwidth(shrubs, "cv", bounds=(0.02, 0.5)).bandwidth, "0.0953191")


def test_german_trees(trees, agrees):
    fit = lb.fit(trees, "rule_of_thumb", bias="area")
    agrees(
        [fit.mean, fit.std, fit.effective_size, fit.bandwidth], "20.30062 13.44009 243.731 4.742504"
    )
    chosen = [
        lb.select_bandwidth(trees, m, bias="area").bandwidth
        for m in ("bootstrap_rt", "bootstrap_opt")
    ]
    agrees(chosen, "3.451365 3.118466")


def test_cdf_bandwidths_of_the_shrubs(shrubs):
    # WData's own truncated kernel constants shift it by up to 0.2%.
    for method, wdata in (("rule_of_thumb", 0.2015066), ("plug_in", 0.1741733)):
        assert lb.select_cdf_bandwidth(shrubs, method).bandwidth == approx(wdata, rel=2e-3)
    p = reference.masses(shrubs)
    direct = reference.minimiser(lambda h: reference.cdf_cv(shrubs, p, h), 0.05, 0.3, points=5)
    assert lb.select_cdf_bandwidth(shrubs, "cv").bandwidth == approx(direct, rel=1e-3)


@pytest.mark.filterwarnings("ignore:the values are heaped")
def test_exact_zeros_need_a_bias_that_could_have_sampled_them(alcohol):
    with pytest.raises(ValueError, match="175 values that are zero or negative"):
        lb.fit(alcohol)
    weights = 1 / (0.1 + 0.9 * alcohol)
    # The zeros are a sixth of the mass, and a point mass has no density.
    with pytest.warns(lb.DoubtfulResultWarning, match="ties"):
        fit = lb.fit(alcohol, bias=lambda y: 0.1 + 0.9 * y, support=(0, 1))
    assert fit.mean == approx(np.average(alcohol, weights=weights), rel=1e-5)
