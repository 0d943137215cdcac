"""The heat-bath move: take one spin out, or none, and draw its replacement from all candidates.

With a_j the coherent signal of the other spins, r_j their residual and w_j each point's weight,
putting in candidate c of depth D changes the log-likelihood by

    −Σ_j w_j r_j a_j D[c, j] − ½ Σ_j w_j a_j² D[c, j]²,

which for all candidates and replicas is one matrix product. The scores are only a proposal: the
engine accepts on the exact likelihood, so rounding in the product costs speed, never exactness.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmcjax.mcmc.engine import Context, Move, Proposal, State
from hmcjax.model.priors import draw_index
from hmcjax.model.spin_model import SpinModel

REMOVAL_PROBABILITY = 0.75


def gain_terms(state: State, model: SpinModel, rest: Int[Array, " point"]) -> tuple[Array, Array]:
    """The factors on D and on D², beside the spins whose codes sum to `rest`."""
    coherent = state.cache.gain * model.product.value(rest)
    residual = state.cache.above_offset - coherent
    weight = -model.weight * model.data.precision(residual, *model.noise(state.point.params))
    return weight * coherent * residual, 0.5 * weight * coherent**2


def log_gains(terms: Sequence[Array], moments: Array) -> Float[Array, " candidate"]:
    """What each candidate would add to the log-likelihood. `moments` is D above D²."""
    return jnp.matmul(jnp.concatenate(terms), moments, precision=jax.lax.Precision.HIGHEST)


class Choice(NamedTuple):
    candidate: Int[Array, ""]  # the last one stands for nothing
    log_ratio: Float[Array, ""]


def choose(
    uniform: Float[Array, " 2"],
    log_odds: Float[Array, " candidate"],
    rivals: Int[Array, ""],
    old: Int[Array, ""],
    tail: int,
) -> Choice:
    """Draw a candidate or nothing, and give the Hastings term of the whole exchange.

    `log_odds` estimates each candidate's posterior odds against nothing. `rivals` counts the other
    spins that could have been taken out, so a new spin is taken out again with probability
    q / (rivals + 1). Weights fall off as a power `tail` and not exponentially: otherwise a large
    gain, if slightly overestimated, would be refused for want of a way back.
    """
    nothing = log_odds.size - 1
    is_nothing = jnp.arange(log_odds.size) == nothing
    log_removal = jnp.log(REMOVAL_PROBABILITY / (rivals + 1))
    log_no_removal = jnp.log(jnp.where(rivals > 0, 1 - REMOVAL_PROBABILITY, 1.0))
    score = jnp.where(is_nothing, log_no_removal, log_odds + log_removal)
    root = tail / (tail + score.max() - score)
    new = draw_index(root**tail, uniform)

    def log_way_back(candidate: Array) -> Array:
        removal = jnp.where(candidate == nothing, log_no_removal, log_removal)
        return removal - tail * jnp.log(root[candidate])

    return Choice(new, log_way_back(new) - log_way_back(old))


def log_count_odds(model: SpinModel, others: Int[Array, ""]) -> Float[Array, ""]:
    """The prior's factor for one more spin, which is zero at capacity."""
    weights, capacity = model.prior.log_set_weight, model.prior.capacity
    odds = weights[jnp.minimum(others + 1, capacity)] - weights[others]
    return jnp.where(others < capacity, odds, -jnp.inf)


def removes(uniform: Float[Array, ""], available: Int[Array, ""]) -> Bool[Array, ""]:
    return (uniform < REMOVAL_PROBABILITY) & (available > 0)


class HeatBath(Move):
    """Birth, death and relocation over the whole table. Symmetric sites share one candidate."""

    def gains(self, state: State, model: SpinModel, rest: Int[Array, " point"]) -> Array:
        return log_gains(gain_terms(state, model, rest), model.response.orbit_moments)  # type: ignore[arg-type]

    def uniforms(self, target: SpinModel) -> int:
        return 5

    def propose(self, context: Context, state: State, target: SpinModel) -> Proposal:
        slots, orbits, uniform = state.point.slots, target.spin.orbits, context.uniform
        removed = removes(uniform[0], slots.count)
        index = jnp.where(removed, slots.pick(uniform[1]), slots.vacancy())
        others = slots.count - removed
        rest = state.cache.total - jnp.where(removed, target.row(state, index), 0)
        gains = self.gains(state, target, rest)
        log_odds = context.beta * gains + jnp.log(orbits.weight) + log_count_odds(target, others)

        nothing = gains.size - 1
        old = jnp.where(removed, orbits.of_site[slots["site"][index]], nothing)
        new, log_ratio = choose(uniform[2:4], log_odds, others, old, tail=32)
        # A member is drawn uniformly, and the prior refuses it if it is taken.
        size = jnp.maximum(orbits.size[jnp.stack([new, old])], 1)
        log_ratio += jnp.log(size[0] / size[1])
        added = new != nothing
        moved = slots.update(index, {"site": orbits.member(new, uniform[4])}).occupy(index, added)
        changes = removed | added
        log_ratio = jnp.where(changes, log_ratio, -jnp.inf)
        return Proposal(state.point.with_slots(moved), log_ratio, (index,), changes)


class SampledHeatBath(HeatBath):
    """Scores on a sample of a long trace's points: cheaper, and flatter than the likelihood."""

    def gains(self, state: State, model: SpinModel, rest: Int[Array, " point"]) -> Array:
        sample = model.response.sample
        assert sample is not None
        terms = [term[sample.points] for term in gain_terms(state, model, rest)]
        return log_gains(terms, sample.orbit_moments)
