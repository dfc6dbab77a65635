"""Gives every docstring example the imports that the manual assumes."""

import jax
import jax.numpy as jnp
import pytest

import lbjax as lb


@pytest.fixture(autouse=True)
def _doctest_imports(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, lb=lb)
