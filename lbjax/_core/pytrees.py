"""Classes that JAX can pass through its transformations."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from .compiling import usual_rules
from .status import is_traced


def static(**options: Any) -> Any:
    """A field of a `Pytree` that is no array, and for each value of which code is compiled anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Makes each subclass a frozen dataclass that is registered with JAX.

    Public classes do that for themselves, so that users can subclass them in their own way.
    """

    def __init_subclass__(cls, **options: bool) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, **options)(cls))

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, as for a named tuple."""
        return type(self)(**vars(self) | changes)


class Indexable:
    """A result of `jax.vmap` whose leaves all start with the axes of its first one."""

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
