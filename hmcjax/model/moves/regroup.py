"""Trade a few neighbouring spins of the table for a few others that cut much the same dip.

A weak dip's depth goes as A⊥², so groups with the same Σ A⊥² and the same mean shift look alike,
and at low noise no move of one spin can pass between them. Here m spins go and n come, each from
one to three. The way back takes the new spins out, and puts the old ones in, in the same order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hmcjax.mcmc.engine import Context, Move, Proposal, Slots, State, uniform_index
from hmcjax.model.priors import draw_index
from hmcjax.model.spin_model import SpinModel

LARGEST_GROUP = 3
_TINY = 1e-30


class Layout(NamedTuple):
    shift: Float[Array, " orbit"]
    a_perp: Float[Array, " orbit"]


class Group(NamedTuple):
    """What a group of spins looks like, and the scale on which shifts count as near."""

    strength: Float[Array, ""]  # Σ A⊥²
    shift: Float[Array, ""]
    isotope: Int[Array, ""]
    width: Float[Array, ""]


def _group(layout: Layout, orbits: Array, members: Array, isotope: Array, width: Array) -> Group:
    weight = jnp.where(members, layout.a_perp[orbits] ** 2 + 1e-6, 0.0)
    return Group(
        weight.sum(), jnp.sum(weight * layout.shift[orbits]) / weight.sum(), isotope, width
    )


def _fitting(
    model: SpinModel, layout: Layout, group: Group, placed: Array, size: Array, turn: Array
) -> Float[Array, " orbit"]:
    """Weights for the spin that follows the first `turn` of `placed`, in a group of `size`."""
    weight = jnp.where(jnp.arange(LARGEST_GROUP) < turn, layout.a_perp[placed] ** 2, 0.0)
    left = jnp.maximum(group.strength - weight.sum(), 0.05 * group.strength)
    shift = group.shift - jnp.sum(weight * (layout.shift[placed] - group.shift)) / left
    a_perp = jnp.sqrt(left / jnp.maximum(size - turn, 1))
    # The last one has to make up the difference, and the others are free to vary.
    slack = jnp.where(turn + 1 < size, 1.0, 0.15)
    along = (layout.shift - shift) / (slack * group.width)
    across = (layout.a_perp - a_perp) / (slack * (0.5 * a_perp + 0.5))
    orbits = model.spin.orbits
    nearness = 1 / (1 + along**2 + across**2)
    return jnp.where(orbits.isotope == group.isotope, orbits.weight * nearness**2, 0.0)


def _neighbours(
    model: SpinModel, layout: Layout, slots: Slots, first: Array, width: Array
) -> Float[Array, " slot"]:
    """Weights for the spins that may join the one in slot `first`."""
    orbit = model.spin.orbits.of_site[slots["site"]]
    shift, isotope = layout.shift[orbit], model.spin.orbits.isotope[orbit]
    allowed = slots.mask & (isotope == isotope[first]) & (jnp.arange(slots.capacity) != first)
    return jnp.where(allowed, 1 / (1 + ((shift - shift[first]) / width) ** 2), 0.0)


def _log_picking(
    weights: Float[Array, " slot"], count: Array, indices: Array, members: Bool[Array, " 3"]
) -> Float[Array, ""]:
    """The log probability of picking these slots in this order."""
    rest = jnp.where(jnp.arange(weights.size) == indices[1], 0.0, weights)
    chances = weights[indices[1:]] / (jnp.stack([weights.sum(), rest.sum()]) + _TINY)
    return jnp.log(jnp.where(members[1:], chances, 1.0)).sum() - jnp.log(count)


class Regroup(Move):
    """Split, merge and exchange on the table. It needs a capacity of at least `LARGEST_GROUP`."""

    def uniforms(self, target: SpinModel) -> int:
        return 3 + 4 * LARGEST_GROUP

    def prepare(self, key: PRNGKeyArray, target: SpinModel) -> Layout:
        orbits = target.spin.orbits
        a_par, a_perp = target.spin.couplings({"site": orbits.members[orbits.first]})
        return Layout(
            target.response.resolution.straighten(a_par, a_perp, orbits.isotope)[0], a_perp
        )

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        slots, layout, orbits = state.point.slots, context.shared, target.spin.orbits
        going, coming = 1 + uniform_index(context.uniform[:2], LARGEST_GROUP)
        uniform, turns = context.uniform[3:].reshape(LARGEST_GROUP, 4), jnp.arange(LARGEST_GROUP)
        first = slots.pick(uniform[0, 0])
        isotope = target.spin.isotope(slots.get(first))
        width = target.response.resolution.cell_khz[isotope, 0] * 10 ** (context.uniform[2] - 0.7)

        # Three distinct slots: those of the spins that go, and then empty ones while any are left.
        near, slot = _neighbours(target, layout, slots, first, width), jnp.arange(slots.capacity)
        picked, taken = [first], slot == first
        for turn in range(1, LARGEST_GROUP):
            running = jnp.cumsum(jnp.where(taken, 0.0, near))
            drawn = jnp.sum(running[:-1] < uniform[turn, 0] * running[-1], dtype=jnp.int32)
            spare = jnp.argmax(jnp.where(taken, -1, slots.rank)).astype(jnp.int32)
            picked.append(jnp.where(turn < going, drawn, spare))
            taken |= slot == picked[-1]
        indices, goes, comes = jnp.stack(picked), turns < going, turns < coming
        possible = jnp.where(goes | comes, slots.mask[indices] == goes, True).all()
        possible &= taken.sum() == LARGEST_GROUP

        old = orbits.of_site[slots["site"][indices]].astype(jnp.int32)
        before = _group(layout, old, goes, isotope, width)

        def log_chance(weights: Array, orbit: Array) -> Array:
            return jnp.log(weights[orbit] / (weights.sum() * orbits.size[orbit]))

        def place(new: Array, turn: Array) -> tuple[Array, Array]:
            weights = _fitting(target, layout, before, new, coming, turn)
            orbit = draw_index(weights, uniform[turn, 1:3])
            return jnp.where(turns == turn, orbit, new), log_chance(weights, orbit)

        new, forward = jax.lax.scan(place, old, turns)
        after = _group(layout, new, comes, isotope, width)
        backward = jax.vmap(
            lambda turn: log_chance(_fitting(target, layout, after, old, going, turn), old[turn])
        )(turns)

        sites = jnp.where(comes, orbits.member(new, uniform[:, 3]), slots["site"][indices])
        moved = slots
        for turn, index in enumerate(picked):
            held = comes[turn] | (slots.holds(index) & ~goes[turn])
            moved = moved.update(index, {"site": sites[turn]}).occupy(index, held)
        near_after = _neighbours(target, layout, moved, first, width)
        log_back = _log_picking(near_after, moved.count, indices, comes) + backward.sum(where=goes)
        log_there = _log_picking(near, slots.count, indices, goes) + forward.sum(where=comes)
        possible &= log_there > -jnp.inf
        log_ratio = jnp.where(possible, log_back - log_there, -jnp.inf)
        return Proposal(state.point.with_slots(moved), log_ratio, tuple(picked), possible)
