"""Split, merge and reshape pairs, for where two weak spins imitate a stronger one.

A weak dip's depth goes as A⊥², so a pair with shifts u₁, u₂ and A⊥ of b₁, b₂ looks like one spin
(u, b) with

    b₁ = b cos θ,  b₂ = b sin θ,  u₁ = u + δ sin²θ,  u₂ = u − δ cos²θ.

The Jacobian of (u, b, θ, δ) → pair is b. A split draws θ uniformly and δ from a Cauchy
distribution, and reaches each unordered pair in two ways.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.slots import Slots, uniform_index
from hmcjax.mcmc.state import Proposal, State
from hmcjax.mcmc.walks import reflect
from hmcjax.model.moves.local import jitter
from hmcjax.model.spin_model import SpinModel

_TINY = 1e-30


def _shifts(slots: Slots, model: SpinModel) -> tuple[Array, Array]:
    isotope = model.spin.isotope(slots.values)
    a_par, a_perp = model.spin.couplings(slots.values)
    return model.response.resolution.shift(a_par, a_perp, isotope), isotope


def _partners(slots: Slots, model: SpinModel, index: Array, width: Array) -> Float[Array, " slot"]:
    """The probability of pairing each other spin of the same isotope with this one."""
    shift, isotope = _shifts(slots, model)
    allowed = slots.mask & (isotope == isotope[index]) & (jnp.arange(slots.capacity) != index)
    weight = jnp.where(allowed, 1 / (1 + ((shift - shift[index]) / width) ** 2), 0.0)
    return weight / (weight.sum() + _TINY)


def _log_pair(slots: Slots, model: SpinModel, first: Array, second: Array, width: Array) -> Array:
    """The log probability of picking this pair, in either order."""
    either = _partners(slots, model, first, width)[second]
    either += _partners(slots, model, second, width)[first]
    return jnp.log(either / slots.count)


class PairMove(Move):
    """A quarter of the steps split, a quarter merge, and the rest change θ and δ of a pair."""

    def uniforms(self, target: SpinModel) -> int:
        return 13

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        slots, uniform = state.point.slots, context.uniform
        spin, resolution = target.spin, target.response.resolution
        kind = uniform_index(uniform[0], 4)
        split, merge = kind == 0, kind == 1
        first = slots.pick(uniform[1])
        shift, isotopes = _shifts(slots, target)
        isotope = isotopes[first]
        width = resolution.cell_khz[isotope, 0] * 10 ** (1.5 * uniform[2] - 0.75)
        chances = _partners(slots, target, first, width)
        running = jnp.cumsum(chances)
        partner = jnp.sum(running[:-1] < uniform[3] * running[-1], dtype=jnp.int32)
        second = jnp.where(split, slots.vacancy(), partner)
        # A parallel cumsum rounds unevenly, and so can land on a slot that has no chance.
        possible = jnp.where(
            split, (slots.count > 0) & (slots.count < slots.capacity), chances[partner] > 0
        )

        b_1, b_2 = slots["a_perp_khz"][first], jnp.where(split, 0.0, slots["a_perp_khz"][second])
        b, angle, gap = jnp.hypot(b_1, b_2), jnp.arctan2(b_2, b_1), shift[first] - shift[second]
        centre = shift[first] - gap * jnp.sin(angle) ** 2
        step = jitter(jnp.ones(()), uniform[4], uniform[5:7])
        new_angle = reflect(angle + step[0], jnp.zeros(()), jnp.asarray(jnp.pi / 2))
        new_angle = jnp.where(split, uniform[5] * jnp.pi / 2, jnp.where(merge, 0.0, new_angle))
        drawn_gap = width * jnp.tan(jnp.pi * (uniform[6] - 0.5))
        new_gap = jnp.where(split, drawn_gap, gap + width * step[1])

        cosine, sine = jnp.cos(new_angle), jnp.sin(new_angle)
        moved, log_ratio = slots, jnp.zeros(())
        for index, offset, a_perp, was_held, is_held, labels in (
            (first, new_gap * sine**2, b * cosine, True, True, uniform[7:10]),
            (second, -new_gap * cosine**2, b * sine, ~split, ~merge, uniform[10:]),
        ):
            a_par = resolution.a_par(centre + offset, a_perp, isotope)
            item = spin.labelled(a_par, a_perp, isotope, labels)
            log_ratio += jnp.where(was_held, spin.log_label(slots.get(index), isotope), 0.0)
            log_ratio -= jnp.where(is_held, spin.log_label(item, isotope), 0.0)
            moved = moved.update(index, item)
        moved = moved.occupy(second, ~merge)

        singles = jnp.minimum(slots.count, moved.count)
        spread = jnp.pi * width * (1 + (jnp.where(split, new_gap, gap) / width) ** 2)
        log_split = jnp.log(2 * (2 / jnp.pi) / (singles * spread * b))
        log_ratio += jnp.where(merge, log_split, _log_pair(moved, target, first, second, width))
        log_ratio -= jnp.where(split, log_split, _log_pair(slots, target, first, second, width))
        log_ratio = jnp.where(possible, log_ratio, -jnp.inf)
        return Proposal(state.point.with_slots(moved), log_ratio, (first, second), possible)
