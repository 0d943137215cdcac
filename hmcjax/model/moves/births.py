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

from hmcjax.mcmc.engine import Context, Item, Point, select
from hmcjax.model.hints import Hints, draw_from, hints_of, log_density
from hmcjax.model.moves.changes import Changes, Proposer, smallest
from hmcjax.model.spin_model import SpinModel

_UNIFORMS = 11
_HINTED_SHARE = 0.4


def _flip(
    model: SpinModel, hints: Hints, old: Item, dies: Array, uniform: Array
) -> tuple[Item, Array, Array]:
    """The spin that would be born, the flip's `log_ratio`, and its `weighed`."""
    spin, hinted = model.spin, uniform[0] < _HINTED_SHARE
    drawn = spin.draw(uniform[1:8])
    a_par, a_perp, isotope = draw_from(hints, uniform[1:4])
    lines = spin.draw_lines(isotope, uniform[6:8]) if spin.isotopes > 1 else {}
    new = select(hinted, drawn | spin.placed(a_par, a_perp, isotope, uniform[8:]) | lines, drawn)
    own = select(dies, old, new)
    log_q = log_density(hints, own["a_par_khz"], own["a_perp_khz"], spin.isotope(own))
    return new, jnp.where(hinted, jnp.where(dies, log_q, -log_q), 0.0), hinted


class Births(Proposer):
    """Each lane takes for q either the prior or the replica's hints."""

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
        new, log_ratio, weighed = jax.vmap(_flip, (None, None, 0, 0, 0))(
            target, hints_of(point.params, target.spin.isotopes), slots.get(index), dies, uniform
        )
        log_ratio = jnp.where(exists, log_ratio, -jnp.inf)
        return Changes(index, dies, new, ~dies, log_ratio, weighed, jnp.zeros_like(dies))
