"""Small steps of continuous couplings, and of the field and timing."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.slots import Slots, uniform_index
from hmcjax.mcmc.state import Point, Proposal, State
from hmcjax.model.nuisance import AXIS
from hmcjax.model.priors import ContinuousPrior
from hmcjax.model.spin_model import KNOWN, SpinModel

_DECADES = 2.0


def jitter(
    scale: Float[Array, ""], size: Float[Array, ""], direction: Float[Array, "..."]
) -> Float[Array, "..."]:
    """A symmetric step from uniform numbers. Its size ranges over decades, as spins' errors do."""
    return scale * 10 ** (-_DECADES * size) * (2 * direction - 1)


class CouplingWalk(Move):
    """A step of one spin along and across its dip's ridge. Its site is then drawn afresh."""

    def uniforms(self, target: SpinModel) -> int:
        return 7

    @property
    def target_rate(self) -> float:
        return 0.45

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        slots, uniform = state.point.slots, context.uniform
        spin, resolution = target.spin, target.response.resolution
        index = slots.pick(uniform[0])
        old = slots.get(index)
        (a_par, a_perp), isotope = spin.couplings(old), spin.isotope(old)
        step = resolution.cell_khz[isotope] * jitter(context.scale, uniform[1], uniform[2:4])
        shift = resolution.shift(a_par, a_perp, isotope) + step[0]
        a_perp = jnp.abs(a_perp + step[1])
        new = spin.labelled(resolution.a_par(shift, a_perp, isotope), a_perp, isotope, uniform[4:])
        log_ratio = spin.log_label(old, isotope) - spin.log_label(new, isotope)
        possible = slots.count > 0
        point = state.point.with_slots(slots.update(index, new))
        return Proposal(point, jnp.where(possible, log_ratio, -jnp.inf), (index,), possible)


class KnownWalk(Move):
    """A step of one known spin within its error bars."""

    def uniforms(self, target: SpinModel) -> int:
        return 4

    @property
    def target_rate(self) -> float:
        return 0.45

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        z, uniform = state.point.params[KNOWN], context.uniform
        index = uniform_index(uniform[0], z.shape[0])
        moved = z.at[index].add(jitter(context.scale, uniform[1], uniform[2:]))
        return Proposal(state.point.with_params(**{KNOWN: moved}), touched=(), hint=index)


class AxisWalk(Move):
    """A step of the field and the timing, of one trace or of all.

    Either error moves every dip, so most steps also move every A∥ to keep the dips in place.
    The step is a translation, and so symmetric.
    """

    def uniforms(self, target: SpinModel) -> int:
        return 5

    @property
    def target_rate(self) -> float:
        return 0.4

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        old, uniform, traces = state.point, context.uniform, target.data.count.size
        chosen = uniform_index(uniform[0], 2 * traces)
        moving = (jnp.arange(traces) == chosen) | (chosen >= traces)
        sizes = jitter(context.scale, uniform[1], uniform[2:4])
        steps = {name: jnp.where(moving, size, 0.0) for name, size in zip(AXIS, sizes, strict=True)}
        new = old.with_params(**{n: old.params[n] + steps[n] for n in AXIS if n in old.params})
        if not isinstance(target.spin, ContinuousPrior):
            return Proposal(new, touched=())
        field, delay = (target.nuisance.spread[name] * steps[name] for name in AXIS)
        drift = target.response.resolution.drift(
            field, delay, target.spin.isotope(old.slots.values)
        )
        a_par = old.slots["a_par_khz"] - jnp.where(old.slots.mask & (uniform[4] < 0.75), drift, 0)
        slots = Slots({**old.slots.values, "a_par_khz": a_par}, old.slots.rank, old.slots.count)
        return Proposal(Point(slots, new.params))
