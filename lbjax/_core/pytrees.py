"""Picking members out of a result that came from `jax.vmap`."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from .compiling import usual_rules
from .status import is_traced


class Indexable:
    """A pytree whose leaves all start with the axes of its first one."""

    def __getitem__(self, index: Any) -> Self:
        """One member of a batch, or several."""
        shape = np.shape(jax.tree.leaves(self)[0])
        if not shape:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no members")
        if not is_traced(*jax.tree.leaves(index)):
            # NumPy refuses an index that is out of range, where JAX would give the last member.
            index = np.unravel_index(np.arange(math.prod(shape)).reshape(shape)[index], shape)
        with usual_rules():
            return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        """Refused, since `lower, upper = band` would give two members and no limits."""
        raise TypeError(f"a {type(self).__name__} cannot be unpacked: use its attributes")
