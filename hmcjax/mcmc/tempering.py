"""Ladders of inverse temperatures, and the exchanges between their rungs.

Replicas live for the whole run. An exchange swaps the rungs of two of them, which is the same as
swapping their whole states and moves no data.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.special import erfinv

from hmcjax.errors import InputError
from hmcjax.mcmc.slots import uniform_index

# A replica's progress on the journey hottest → cold → hottest.
UNSTARTED, DESCENDING, RETURNING = 0, 1, 2


class Ladder(eqx.Module):
    """Inverse temperatures, from β = 1 down, and the rule that pairs rungs for an exchange."""

    @abc.abstractmethod
    def initial_betas(self) -> np.ndarray: ...

    def partners(self, rungs: int, turn: Int[Array, ""], uniform: Array) -> Int[Array, " rung"]:
        """Each rung's partner, or itself: even pairs and odd pairs in turn (non-reversible)."""
        rung = jnp.arange(rungs, dtype=jnp.int32)
        return jnp.clip(rung + 1 - 2 * ((rung + turn) & 1), 0, rungs - 1)

    def adapted(self, betas: np.ndarray, rejection: np.ndarray, weight: float) -> np.ndarray:
        """The next ladder in warm-up, given the rejection rate between each rung and the next."""
        return betas

    def warmup_factor(self, progress: float) -> float:
        """The factor on every β when the fraction `progress` of warm-up is done."""
        return 1.0

    def annealing_left(self, factor: Float[Array, ""]) -> Float[Array, ""]:
        """The share of the annealing that is still to go at this `warmup_factor`."""
        return jnp.zeros(())


class FixedLadder(Ladder):
    """The given `betas`. With `random_pair`, one pair of rungs drawn uniformly, as in the paper."""

    betas: tuple[float, ...] = eqx.field(static=True)
    random_pair: bool = eqx.field(static=True)

    def __init__(self, betas: ArrayLike, *, random_pair: bool = False) -> None:
        values = np.atleast_1d(np.asarray(betas, float))
        falling = values.ndim == 1 and values.size > 0 and (np.diff(values) < 0).all()
        if not (falling and values[0] == 1 and values[-1] >= 0):
            raise InputError(f"betas must start at 1 and fall, to 0 at the least: got {values}.")
        self.betas, self.random_pair = tuple(values.tolist()), random_pair

    def initial_betas(self) -> np.ndarray:
        return np.array(self.betas)

    def partners(self, rungs: int, turn: Int[Array, ""], uniform: Array) -> Int[Array, " rung"]:
        if not self.random_pair:
            return super().partners(rungs, turn, uniform)
        first = uniform_index(uniform[0], rungs)
        second = (first + 1 + uniform_index(uniform[1], rungs - 1)) % rungs
        rung = jnp.arange(rungs, dtype=jnp.int32)
        return jnp.where(rung == first, second, jnp.where(rung == second, first, rung))


class AdaptiveLadder(Ladder):
    """`rungs` temperatures, spaced in warm-up for equal rejection and then frozen.

    It starts geometric from 1 to `hottest`, and its last rung is the prior (β = 0). Given
    `max_rejection` it instead stops short wherever the rungs run out at that rejection rate, and
    never passes `hottest`: such a ladder mixes better on a large problem, but gives no evidence.
    Replicas that have not yet settled refuse each other however close their rungs are, so
    `least_gap` bounds the mean step in log β of such a ladder from below.
    With `anneal_from`, all β start that many times smaller and rise during warm-up.
    """

    rungs: int = eqx.field(static=True, default=16)
    hottest: float = 1e-4
    max_rejection: float | None = None
    anneal_from: float = 1.0
    least_gap: float = 0.0

    def __check_init__(self) -> None:
        if not isinstance(self.rungs, int | np.integer) or self.rungs < 2:
            raise InputError(f"rungs is {self.rungs!r}, but must be a whole number from 2 up.")
        fractions = (self.hottest, 0.5 if self.max_rejection is None else self.max_rejection)
        if not (all(0 < value < 1 for value in fractions) and 0 < self.anneal_from <= 1):
            raise InputError(f"hottest, max_rejection and anneal_from must be in (0, 1): {self}.")

    def initial_betas(self) -> np.ndarray:
        if self.max_rejection is None:
            return np.append(np.geomspace(1, self.hottest, self.rungs - 1), 0.0)
        return np.geomspace(1, min(self.hottest / self.anneal_from, 0.1), self.rungs)

    def warmup_factor(self, progress: float) -> float:
        return self.anneal_from ** max(0.0, 1 - progress / 0.7)

    def annealing_left(self, factor: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(factor < 1, jnp.log(factor) / jnp.log(self.anneal_from), 0.0)

    def adapted(self, betas: np.ndarray, rejection: np.ndarray, weight: float) -> np.ndarray:
        # For Gaussian log-likelihoods erfinv(rejection) adds up along the ladder, where the
        # rejection itself saturates at 1.
        gaps = erfinv(np.clip(rejection, 0.01, 0.98))
        distance = np.append(0.0, np.cumsum(gaps))
        wanted = np.linspace(0, distance[-1], self.rungs)
        if self.max_rejection is None:
            # Logarithmic among the rungs, and linear in the last gap, which ends at 0.
            floor = betas[-2]
            height = np.log(betas + floor)
            height += weight * (np.interp(wanted, distance, height) - height)
            return np.concatenate([[1.0], np.exp(height[1:-1]) - floor, [0.0]])
        height, lowest = np.log(betas), np.log(self.hottest)
        # Beyond the hottest rung, assume that the barrier goes on as in the last gap.
        further = max(height[-1] - lowest, 0.0) * gaps[-1] / (height[-2] - height[-1])
        reach = min(distance[-1] + further, erfinv(self.max_rejection) * (self.rungs - 1))
        spaced = np.interp(
            wanted * reach / distance[-1],
            np.append(distance, distance[-1] + further),
            np.append(height, min(lowest, height[-1])),
        )
        spaced *= max(1.0, max(lowest, -self.least_gap * (self.rungs - 1)) / spaced[-1])
        return np.exp(height + weight * (spaced - height))


class Standing(NamedTuple):
    """Where the replicas of one ensemble are on the ladder."""

    rung_of: Int[Array, " replica"]
    replica_at: Int[Array, " rung"]
    journey: Int[Array, " replica"]
    turn: Int[Array, ""]

    def by_rung(self, leaf: Array, cold: bool = False) -> Array:
        """For the standings of all ensembles, and a leaf whose first axis holds all their replicas:
        that leaf as (ensemble, rung, ...), or with `cold` as (ensemble, ...) on the first rung."""
        ensembles, rungs = self.replica_at.shape
        if rungs == 1:
            return leaf if cold else leaf[:, None]
        order = self.replica_at + rungs * jnp.arange(ensembles)[:, None]
        return leaf[order[:, 0] if cold else order]


class Exchange(NamedTuple):
    tried: Bool[Array, " gap"]  # between each rung and the next
    accepted: Bool[Array, " gap"]
    rejection: Float[Array, " gap"]  # its probability, whether tried or not
    round_trips: Int[Array, ""]


def log_swap_ratio(beta: Array, other_beta: Array, own: Array, other: Array) -> Array:
    """For two replicas with log-likelihoods `own` and `other`. Their priors cancel."""
    return (beta - other_beta) * (other - own)


def exchange(
    ladder: Ladder,
    betas: Float[Array, " rung"],
    standing: Standing,
    log_likelihood: Float[Array, " replica"],
    uniform: Float[Array, " rung"],
    pairing: Float[Array, " 2"],
) -> tuple[Standing, Exchange]:
    """One round of swaps in one ensemble."""
    rungs = betas.size
    rung = jnp.arange(rungs, dtype=jnp.int32)
    partner = ladder.partners(rungs, standing.turn, pairing)
    by_rung = log_likelihood[standing.replica_at]
    log_ratio = log_swap_ratio(betas, betas[partner], by_rung, by_rung[partner])
    accepted = jnp.log(uniform[jnp.minimum(rung, partner)]) < log_ratio
    destination = jnp.where(accepted, partner, rung)
    rung_of = destination[standing.rung_of]

    hottest, cold = rung_of == rungs - 1, rung_of == 0
    trips = jnp.sum(hottest & ~cold & (standing.journey == RETURNING), dtype=jnp.int32)
    turned = jnp.where(cold & (standing.journey == DESCENDING), RETURNING, standing.journey)
    journey = jnp.where(hottest, DESCENDING, turned)

    next_ratio = log_swap_ratio(betas[:-1], betas[1:], by_rung[:-1], by_rung[1:])
    rejection = 1 - jnp.exp(jnp.minimum(jnp.nan_to_num(next_ratio, nan=-jnp.inf), 0.0))
    tried = (partner == rung + 1)[:-1]
    moved = Standing(rung_of, standing.replica_at[destination], journey, standing.turn ^ 1)
    return moved, Exchange(tried, tried & accepted[:-1], rejection, trips)
