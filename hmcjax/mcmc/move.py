"""The interface of a move, and the one place where proposals are accepted or rejected."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hmcjax.mcmc.state import Proposal, State, select
from hmcjax.mcmc.target import Target


class Context(NamedTuple):
    """What one replica is given for one step."""

    key: PRNGKeyArray
    uniform: Float[Array, " uniform"]  # in (0, 1), as many as `Move.uniforms` asks for
    beta: Float[Array, ""]
    scale: Float[Array, ""]  # this rung's factor on the step size, adapted in warm-up
    shared: Any  # what `Move.prepare` returned
    metric: Any = None  # this rung's `Move.initial_metric`, adapted in warm-up


BY_REPLICA = Context(0, 0, 0, 0, None, 0)  # type: ignore[arg-type]


class Outcome(NamedTuple):
    """Flags for a single proposal, or counts for several."""

    tried: Array
    accepted: Array
    was_nan: Array


class Move(eqx.Module):
    """A reversible update of one replica. A subclass needs only `propose`."""

    @abc.abstractmethod
    def propose(self, context: Context, state: State, target: Any) -> Proposal: ...

    def transitions(
        self, contexts: Context, uniform: Float[Array, " replica"], states: State, target: Any
    ) -> tuple[State, Outcome]:
        """One step of every replica, which is the first axis of all but `contexts.shared`.

        A move that makes many proposals in a step overrides this, and passes each through
        `accepts`.
        """

        def one(context: Context, uniform: Array, state: State) -> tuple[State, Outcome]:
            return step(self, context, uniform, state, target)

        return jax.vmap(one, (BY_REPLICA, 0, 0))(contexts, uniform, states)

    def uniforms(self, target: Any) -> int:
        """Uniform numbers to draw ahead for each step, which is faster than using the key."""
        return 0

    def prepare(self, key: PRNGKeyArray, target: Any) -> Any:
        """Work shared by all replicas for one block. It must not depend on their states."""
        return None

    def check(self, target: Any) -> None:
        """Raise InputError if the move does not suit the target. Called outside jit."""
        return None

    def initial_metric(self, target: Any) -> Any:
        """Arrays that shape the proposal, for warm-up to adapt on each rung. None: there are none.

        A move that has them is stepped through `propose`, and defines the next three too.
        """
        return None

    def measure(self, proposal: Proposal, accepted: Bool[Array, ""]) -> Any:
        """Arrays (block, row, width) of what a step has shown, from `proposal.measurement`."""
        return proposal.measurement

    def empty_moments(self, target: Any) -> Any:
        """Zeros (block, width, width) for each array that `measure` returns."""
        return None

    def adapted_metric(self, metric: Any, moments: Any, gain: float) -> Any:
        """The metric for the next chunk of warm-up, with the rung as first axis, in NumPy.

        `moments` (rung, block, width, width) sums the outer products of the measured rows. `gain`
        falls from 0.7 to 0.15 during warm-up.
        """
        return metric

    @property
    def target_rate(self) -> float | None:
        """The acceptance rate that warm-up steers `Context.scale` towards, if any."""
        return None

    @property
    def name(self) -> str:
        return type(self).__name__


def acceptance_odds(log_ratio: Array, beta: Array, old: Array, new: Array) -> Array:
    """The Metropolis–Hastings ratio, which is NaN if it fails on a likelihood of NaN or +inf.

    β multiplies the log-likelihoods `old` and `new` alone: never the prior or the Hastings term.
    """
    log_odds = log_ratio + jnp.where(beta > 0, beta * (new - old), 0.0)
    usable, allowed = new < jnp.inf, log_ratio > -jnp.inf
    refusal = jnp.where(allowed & ~usable, jnp.nan, -jnp.inf)
    # XLA copies cheap arithmetic into every kernel that uses its result, but never an exponential.
    return jnp.exp(jnp.where(usable & (log_odds > -jnp.inf), log_odds, refusal))


def accepts(
    uniform: Float[Array, ""], log_ratio: Array, beta: Array, old: Array, new: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """The Metropolis–Hastings test, and whether it failed on a likelihood of NaN or +inf."""
    odds = acceptance_odds(log_ratio, beta, old, new)
    return uniform < odds, jnp.isnan(odds)


def step(
    move: Move, context: Context, uniform: Float[Array, ""], state: State, target: Target
) -> tuple[State, Outcome]:
    """One Metropolis–Hastings step of one replica."""
    return decide(move.propose(context, state, target), context, uniform, state, target)


def decide(
    proposal: Proposal, context: Context, uniform: Float[Array, ""], state: State, target: Target
) -> tuple[State, Outcome]:
    """Accept or reject a proposal."""
    log_prior = target.prior.log_change(state.point, proposal.point, proposal.touched)
    log_likelihood, patch = target.reevaluate(state, proposal)
    accepted, was_nan = accepts(
        uniform, log_prior + proposal.log_ratio, context.beta, state.log_likelihood, log_likelihood
    )
    new = State(
        select(accepted, proposal.point, state.point),
        select(accepted, log_likelihood, state.log_likelihood),
        target.commit(state.cache, patch, accepted),
        state.correction,
    )
    tried = jnp.asarray(proposal.counted)
    return new, Outcome(tried, accepted & tried, was_nan)


def correct(
    uniform: Float[Array, ""], beta: Float[Array, ""], old: State, new: State, target: Target
) -> tuple[State, Bool[Array, ""]]:
    """Accept or undo a run of one reversible move on the term that the run left out.

    The run is reversible for the cheap target, so its Hastings term cancels that target.
    """
    correction = target.correction(new.point, new.cache)
    accepted, was_nan = accepts(uniform, jnp.zeros(()), beta, old.correction, correction)
    new = State(new.point, new.log_likelihood, new.cache, correction)
    return select(accepted, new, old), was_nan
