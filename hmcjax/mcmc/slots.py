"""A set of items whose size varies, held in arrays whose shape does not."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Item = dict[str, Array]


def uniform_index(uniform: Float[Array, ""], size: ArrayLike) -> Int[Array, ""]:
    """An index below `size`, or 0 if there is none."""
    last = jnp.maximum(jnp.asarray(size) - 1, 0)
    return jnp.minimum((uniform * size).astype(jnp.int32), last).astype(jnp.int32)


class Slots(eqx.Module):
    """`capacity` slots, of which those in `mask` hold an item.

    `rank` is a permutation that lists the occupied slots first. It lets a move pick an occupied
    or an empty slot without a cumulative sum, and no item ever has to change slot.
    """

    values: dict[str, Array]  # each has the slot as its first axis
    rank: Int[Array, " slot"]
    count: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return self.rank.shape[-1]

    @property
    def mask(self) -> Bool[Array, " slot"]:
        return self.rank < self.count[..., None]

    @property
    def _indices(self) -> Int[Array, " slot"]:
        return jnp.arange(self.capacity, dtype=jnp.int32)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def _ranked(self, rank: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.max(jnp.where(self.rank == rank, self._indices, 0))

    def pick(self, uniform: Float[Array, ""]) -> Int[Array, ""]:
        """An occupied slot, uniformly. With none occupied, an empty one."""
        return self._ranked(uniform_index(uniform, self.count))

    def vacancy(self) -> Int[Array, ""]:
        """An empty slot. At capacity it is an occupied one, so check `count` before a birth."""
        return self._ranked(jnp.minimum(self.count, self.capacity - 1))

    def holds(self, index: Int[Array, ""]) -> Bool[Array, ""]:
        return self.rank[index] < self.count

    def get(self, index: Int[Array, ""]) -> Item:
        return {name: values[index] for name, values in self.values.items()}

    def update(self, index: Int[Array, ""], item: Item) -> "Slots":
        """Replace the values that `item` names in one slot."""
        values = dict(self.values)
        for name, value in item.items():
            old = values[name]
            here = (self._indices == index).reshape((-1,) + (1,) * (old.ndim - 1))
            values[name] = jnp.where(here, jnp.asarray(value, old.dtype), old)
        return Slots(values, self.rank, self.count)

    def occupy(self, index: Int[Array, ""], occupied: ArrayLike = True) -> "Slots":
        """Mark one slot as occupied or as empty."""
        change = jnp.asarray(occupied, jnp.int32) - self.holds(index).astype(jnp.int32)
        own = self.rank[index]
        edge = jnp.where(change == 0, own, self.count + jnp.minimum(change, 0))
        rank = jnp.where(self.rank == own, edge, jnp.where(self.rank == edge, own, self.rank))
        return Slots(self.values, rank, self.count + change)
