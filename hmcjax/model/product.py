"""∏ M over spins, kept so that changing one spin costs the same whatever the capacity."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

_SMALLEST = 1e-6  # of |M|, which crosses zero


def product(rows: Array) -> Array:
    """Over the first axis, by halves. On a CPU these vectorise, and `jnp.prod` may not."""
    if len(rows) == 1:
        return rows[0]
    half = len(rows) // 2
    even = product(rows[:half] * rows[half : 2 * half])
    return even * rows[-1] if len(rows) % 2 else even


class Product(eqx.Module):
    """Each spin has a row, and the rows have a total."""

    @abc.abstractmethod
    def row(self, depth: Any) -> Any:
        """The row of M = 1 − depth."""

    @abc.abstractmethod
    def total(self, rows: Array) -> Array:
        """Of rows along the first axis."""

    @abc.abstractmethod
    def replaced(self, total: Array, old: Array, new: Array) -> Array: ...

    @abc.abstractmethod
    def value(self, total: Array) -> Array:
        """∏ M."""


class CodedProduct(Product):
    """A row is log |M| in fixed point, with the sign in the lowest bit, and a total is a sum.

    A row can be subtracted exactly, so no rounding error builds up over many steps. The unit is as
    fine as lets `spins` rows, all at the smallest |M|, fit in 32 bits.
    """

    spins: int = eqx.field(static=True)

    @property
    def steps_per_e_fold(self) -> float:
        room = (2**30 / self.spins - 2) / -math.log(_SMALLEST)
        return 2.0 ** min(21, math.floor(math.log2(room)))

    def row(self, depth: Any) -> Any:
        xp = depth.__array_namespace__()
        size = xp.log(xp.maximum(xp.abs(1 - depth), _SMALLEST)) * self.steps_per_e_fold
        return 2 * xp.round(size).astype(xp.int32) - (depth > 1).astype(xp.int32)

    def total(self, rows: Array) -> Array:
        return rows.sum(axis=0, dtype=jnp.int32)

    def replaced(self, total: Array, old: Array, new: Array) -> Array:
        return total - old + new

    def value(self, total: Array) -> Array:
        size = jnp.exp(total.astype(float) * (0.5 / self.steps_per_e_fold))
        return jnp.where(total & 1, -size, size)


class PlainProduct(Product):
    """A row is M itself, which spares a logarithm and an exponential where rows are made afresh.

    Dividing a row out rounds, so the total is taken from the rows again in every sweep.
    """

    def row(self, depth: Any) -> Any:
        return jnp.where(jnp.abs(1 - depth) < _SMALLEST, _SMALLEST, 1 - depth)

    def total(self, rows: Array) -> Array:
        return product(rows)

    def replaced(self, total: Array, old: Array, new: Array) -> Array:
        return total * (new / old)

    def value(self, total: Array) -> Array:
        return total
