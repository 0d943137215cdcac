"""The distribution to sample: prior × likelihood^β."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.state import Point, Proposal, State, select


class Target(eqx.Module):
    """What the engine needs to know of a problem. Arrays in it are traced, so new data of the
    same shape compile nothing."""

    prior: eqx.AbstractVar[Prior]

    @abc.abstractmethod
    def start(self, rng: np.random.Generator, replicas: int) -> Point:
        """Starting points, stacked along a first axis. Called once, outside jit."""

    @abc.abstractmethod
    def evaluate(self, point: Point) -> tuple[Float[Array, ""], Any]:
        """The log-likelihood, and a cache of whatever makes the next one cheaper."""

    def reevaluate(self, state: State, proposal: Proposal) -> tuple[Float[Array, ""], Any]:
        """The log-likelihood of a proposal, and the patch that `commit` applies to the cache."""
        return self.evaluate(proposal.point)

    def commit(self, cache: Any, patch: Any, accepted: Bool[Array, ""]) -> Any:
        return select(accepted, patch, cache)

    def in_warmup(self, factor: Float[Array, ""], left: Float[Array, ""]) -> "Target":
        """What to sample while warm-up multiplies every β by `factor`, with the share `left` of
        that annealing still to go. At a factor of 1, when none is left, it must equal self."""
        return self

    @property
    def has_correction(self) -> bool:
        return False

    def correction(self, point: Point, cache: Any) -> Float[Array, ""]:
        """A term of the log-likelihood that is too costly to compute at every step.

        If `has_correction`, moves run without it, and it accepts or rejects each short run.
        """
        return jnp.zeros(())

    def record(self, state: State) -> dict[str, Array]:
        """What is kept of each draw, beside its point and log-likelihood."""
        return {}
