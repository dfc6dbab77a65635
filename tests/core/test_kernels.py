import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import lbjax as lb
from lbjax._paper import kernels

from .. import reference
from ..reference import approx

pytestmark = pytest.mark.usefixtures("float64")


def integral(name, function, low=-12.0, high=12.0, kinks=()):
    points = [p for p in (-1, 0, 1, *kinks) if low < p < high]
    weighted = lambda u: function(u) * reference.kernel(name, u)  # noqa: E731
    return quad(weighted, low, high, points=points or None, epsabs=1e-13, limit=400)[0]


@pytest.mark.parametrize("name", reference.KERNELS)
def test_constants_and_functions_match_quadrature(name):
    kernel, u = lb.Kernel.named(name), np.array([-2.5, -1.3, -0.6, 0.0, 0.2, 0.999, 1.7])
    t = np.array([0.0, 1e-4, 0.5, np.pi / 2, 1.999, 2.001, np.pi, 7.0, 30.0])
    cdf = jax.jit(kernel.cdf)
    pairs = [
        (kernel.variance, integral(name, np.square)),
        (kernel.roughness, integral(name, lambda s: reference.kernel(name, s))),
        (kernel.kappa, integral(name, lambda s: 2 * s * float(cdf(s)))),
        (jax.jit(kernel.pdf)(u), reference.kernel(name, u)),
        (cdf(u), [integral(name, np.ones_like, high=end) for end in u]),
        (
            jax.jit(kernel.self_convolution)(u),
            [
                integral(
                    name, lambda s, d=d: reference.kernel(name, d - s), kinks=(d - 1, d, d + 1)
                )
                for d in u
            ],
        ),
        (jax.jit(kernel.fourier)(t), [integral(name, lambda s, w=w: np.cos(w * s)) for w in t]),
    ]
    for ours, expected in pairs:
        np.testing.assert_allclose(ours, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "order", "expected"),
    [
        ("gaussian", 1, 1 / (4 * np.sqrt(np.pi))),
        ("gaussian", 2, 3 / (8 * np.sqrt(np.pi))),
        ("epanechnikov", 1, 1.5),
        ("triangular", 1, 2.0),
        ("biweight", 2, 22.5),
        ("triweight", 2, 35.0),
        ("cosine", 2, np.pi**4 / 4),
    ],
)
def test_roughness_of_derivatives(name, order, expected):
    overlap = jax.jit(lambda u: kernels.derivative_overlap(lb.Kernel.named(name), u, order))
    assert overlap(0.0) == approx(expected, rel=1e-10)


def test_a_built_in_kernel_unpickles_as_itself():
    assert pickle.loads(pickle.dumps(lb.Kernel.named("cosine"))) is lb.Kernel.named("cosine")


def test_a_users_kernel_is_treated_like_a_built_in_one():
    own = lb.Kernel(**vars(lb.Kernel.named("gaussian")) | {"name": "mine"})
    y = reference.gamma_sample(60)
    ours, built_in = lb.fit(y, "bootstrap_opt", kernel=own), lb.fit(y, "bootstrap_opt")
    np.testing.assert_allclose(ours.logpdf([1.0, 5.0]), built_in.logpdf([1.0, 5.0]), rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"compact": True}, "give compact=False"),
        ({"variance": 2.0}, "variance"),
        ({"pdf": lambda u: jnp.exp(-u * u / 2)}, "not a symmetric density"),
        ({"fourier": jnp.cos}, "fourier"),
    ],
)
def test_a_kernel_is_checked_when_it_is_made(changes, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(kernels.GAUSSIAN, **changes)


def test_every_built_in_kernel_passes_that_check():
    assert all(dataclasses.replace(k, name="mine").variance for k in kernels.KERNELS.values())
