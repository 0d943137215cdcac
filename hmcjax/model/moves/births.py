"""Births and deaths in many slots at once.

Seat the k spins at random among the K slots, which multiplies their density by (K − k)!/K!.
Each lane then proposes to flip one slot: a spin in it dies, and an empty one gets a spin from a
density q. A birth from k has the ratio ρ/q · w(k + 1)/w(k) / (K − k), where ρ is a spin's prior and
w that of a set, and a death has its inverse.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln

from hmcjax.mcmc.engine import Context, Item, Point, select, uniform_index
from hmcjax.model.lines import LINES
from hmcjax.model.moves.changes import Changes, Proposer, smallest
from hmcjax.model.spin_model import SpinModel

_UNIFORMS = 12
_SCALES_KHZ = (10.0, 150.0)


def _flip(model: SpinModel, old: Item, dies: Array, uniform: Array) -> tuple[Item, Array, Array]:
    """The spin that would be born, the flip's `log_ratio`, and its `weighed`."""
    spin, broad = model.spin, uniform[0] < 0.5
    drawn = spin.draw(uniform[1:8])
    scale = _SCALES_KHZ[0] * (_SCALES_KHZ[1] / _SCALES_KHZ[0]) ** (uniform[8] ** 2)
    # Each coupling has the density scale / (scale + |A|)², halved for the sign of A∥.
    signed = jnp.stack([2 * uniform[1] - 1, uniform[2]])
    a_par, a_perp = scale * signed / (1 - jnp.abs(signed))
    isotope = uniform_index(uniform[3], spin.isotopes)
    anywhere = spin.placed(a_par, a_perp, isotope, uniform[9:])
    anywhere |= spin.draw_lines(isotope, uniform[6:8]) if spin.isotopes > 1 else {}
    new = select(broad, {name: drawn[name] for name in LINES if name in drawn} | anywhere, drawn)
    sizes = scale + jnp.abs(jnp.stack(spin.couplings(select(dies, old, new))))
    log_density = 2 * jnp.log(scale / (sizes[0] * sizes[1])) - np.log(2 * spin.isotopes)
    return new, jnp.where(broad, jnp.where(dies, log_density, -log_density), 0.0), broad


class Births(Proposer):
    """Half of the lanes take the prior for q. The others take a broad density, since strong spins
    are rare but easy to see."""

    def uniforms(self, target: SpinModel, lanes: int) -> int:
        return target.prior.capacity + _UNIFORMS * lanes

    def log_count_weights(self, target: SpinModel) -> Float[Array, " count"]:
        vacancies = np.arange(target.prior.capacity, -1, -1)
        return super().log_count_weights(target) + gammaln(vacancies + 1)

    def changes(self, context: Context, point: Point, target: SpinModel, lanes: int) -> Changes:
        slots = point.slots
        key, index = smallest(context.uniform[: slots.capacity], lanes)
        dies, exists = slots.holds(index), key < jnp.inf
        uniform = context.uniform[slots.capacity :].reshape(lanes, -1)
        new, log_ratio, weighed = jax.vmap(_flip, (None, 0, 0, 0))(
            target, slots.get(index), dies, uniform
        )
        log_ratio = jnp.where(exists, log_ratio, -jnp.inf)
        return Changes(index, dies, new, ~dies, log_ratio, weighed, jnp.zeros_like(dies))
