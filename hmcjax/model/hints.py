"""Places where a birth is worth proposing.

A spin on the edge of detection, far from the crowd, fills too little of the prior to be proposed
from it, so it would come and go very slowly. Each replica's search notes such places. They travel
with its parameters, and no move changes them, so after warm-up they are a fixed proposal.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmcjax.mcmc.engine import uniform_index

HINTS = "birth_hints"
BROAD_HINTS, FOUND_HINTS = 12, 36
_BROAD_SCALES_KHZ = (10.0, 150.0)
# Each row has a centre in A∥ and A⊥, a scale for each, and an isotope.
Hints = Float[Array, "hint 5"]


def broad_hints(isotopes: int) -> np.ndarray:
    """Before any search: every scale about zero coupling."""
    number = np.arange(BROAD_HINTS + FOUND_HINTS)
    scale = np.resize(np.geomspace(*_BROAD_SCALES_KHZ, BROAD_HINTS), number.size)
    return np.column_stack([0 * scale, 0 * scale, scale, scale, number % isotopes])


def hints_of(params: Mapping[str, Array], isotopes: int) -> Hints:
    return jnp.asarray(params.get(HINTS, broad_hints(isotopes)))


def draw_from(hints: Hints, uniform: Float[Array, " 3"]) -> tuple[Array, Array, Array]:
    """A∥, A⊥ and the isotope. About a centre, each coupling has the density s / 2(s + |x|)²."""
    hint, signed = hints[uniform_index(uniform[0], len(hints))], 2 * uniform[1:] - 1
    a_par, a_perp = hint[:2] + hint[2:4] * signed / (1 - jnp.abs(signed))
    return a_par, jnp.abs(a_perp), hint[4].astype(jnp.int32)


def log_density(hints: Hints, a_par: Array, a_perp: Array, isotope: Array) -> Float[Array, ""]:
    """Of `draw_from`."""

    def about(axis: int, value: Array) -> Array:
        scale = hints[:, 2 + axis]
        return 0.5 * scale / (scale + jnp.abs(value - hints[:, axis])) ** 2

    each = about(0, a_par) * (about(1, a_perp) + about(1, -a_perp))
    return jnp.log(jnp.where(hints[:, 4] == isotope, each, 0.0).mean())
