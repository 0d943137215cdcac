"""Steps of the parameters that no Gauss–Newton step suits: known spins, and the field."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hmcjax.mcmc.engine import Context, Move, Point, Proposal, Slots, State, uniform_index
from hmcjax.model.known import KNOWN
from hmcjax.model.nuisance import AXIS, AZIMUTH
from hmcjax.model.priors import ContinuousPrior
from hmcjax.model.spin_model import SpinModel

_DECADES = 2.0


def jitter(
    scale: Float[Array, ""], size: Float[Array, ""], direction: Float[Array, "..."]
) -> Float[Array, "..."]:
    """A symmetric step from uniform numbers. Its size ranges over decades, as spins' errors do."""
    return scale * 10 ** (-_DECADES * size) * (2 * direction - 1)


class AzimuthWalk(Move):
    """A step of a tilted field's azimuth, in one trace."""

    def uniforms(self, target: SpinModel) -> int:
        return 3

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        z, uniform = state.point.params[AZIMUTH], context.uniform
        chosen = jnp.arange(z.size) == uniform_index(uniform[0], z.size)
        step = jitter(jnp.ones(()), uniform[1], uniform[2])
        return Proposal(state.point.with_params(**{AZIMUTH: z + chosen * step}), touched=())


class KnownWalk(Move):
    """A step of one known spin within its error bars, or of its splitting and width."""

    def uniforms(self, target: SpinModel) -> int:
        return 5

    @property
    def target_rate(self) -> float:
        return 0.45

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        z, uniform = state.point.params[KNOWN], context.uniform
        index = uniform_index(uniform[0], z.shape[0])
        step = jitter(context.scale, uniform[1], uniform[2:4])
        if z.shape[1] > step.size:
            lines = jitter(jnp.full((), 3.0), uniform[1], uniform[2:4])
            step = jnp.concatenate([step * (uniform[4] < 0.5), lines * (uniform[4] >= 0.5)])
        moved = z.at[index].add(step)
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
