"""A pytree as one array for each type of number.

Each array that a compiled program stacks or returns costs kernels to compile, and time to fetch.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np


class Packed(eqx.Module):
    """Leaves keep their first axis, and are joined along the last. More axes may come before."""

    arrays: dict[str, Any]  # by dtype
    structure: Any = eqx.field(static=True)
    layout: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # dtype, shape

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        flat: dict[str, list[jax.Array]] = {}
        for leaf in leaves:
            row = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
            flat.setdefault(leaf.dtype.name, []).append(row)
        arrays = {dtype: jax.lax.concatenate(rows, 1) for dtype, rows in flat.items()}
        return cls(arrays, structure, tuple((leaf.dtype.name, leaf.shape[1:]) for leaf in leaves))

    def unpacked(self) -> Any:
        """The tree again, once the arrays are on the host."""
        leaves, used = [], dict.fromkeys(self.arrays, 0)
        for dtype, shape in self.layout:
            first, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            part = self.arrays[dtype][..., first : used[dtype]]
            leaves.append(np.ascontiguousarray(part).reshape(part.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)
