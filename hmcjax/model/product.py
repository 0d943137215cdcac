"""∏ M over spins, kept as a sum of integers.

M crosses zero, so a spin cannot be divided out of the product. Its code, log |M| in fixed point
with the sign in the lowest bit, can be subtracted from a sum exactly. A step then costs the same
whatever the capacity, and no rounding error builds up.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_STEPS_PER_E_FOLD = 2.0**21
_SMALLEST = 1e-6  # of |M|; 37 such spins at one point still fit in 32 bits


def encode(depth: Any) -> Any:
    """The code of M = 1 − depth, for a NumPy or a JAX array. That of no spin is 0."""
    xp = depth.__array_namespace__()
    size = xp.log(xp.maximum(xp.abs(1 - depth), _SMALLEST))
    return 2 * xp.round(size * _STEPS_PER_E_FOLD).astype(xp.int32) - (depth > 1).astype(xp.int32)


def decode(total: Int[Array, " point"]) -> Float[Array, " point"]:
    """∏ M from a sum of codes."""
    size = jnp.exp(total.astype(float) * (0.5 / _STEPS_PER_E_FOLD))
    return jnp.where(total & 1, -size, size)
