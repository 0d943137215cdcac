"""A warm-up that searches: steps towards a better fit, which owe nothing to detailed balance."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from hmcjax.mcmc.state import Point


class Search(eqx.Module):
    """Each replica searches on its own, before each chunk of warm-up."""

    @abc.abstractmethod
    def improve(self, keys: PRNGKeyArray, points: Point, target: Any) -> Point:
        """One round for each replica, which is the first axis of `keys` and `points`.

        The results must have a prior density above zero.
        """

    @abc.abstractmethod
    def rounds(self, progress: float) -> int:
        """The rounds to run when the fraction `progress` of warm-up is done."""

    def shares(self, progress: float) -> bool:
        """Whether ensembles may borrow from each other when that fraction of warm-up is done."""
        return False

    @property
    def lost_by(self) -> tuple[float, float]:
        """While they may, one goes on from the best if its log-likelihood is this far behind that
        of the best, or of the median ensemble."""
        return math.inf, math.inf

    @property
    def adopts(self) -> bool:
        """Whether ensembles that share also `adopt`."""
        return False

    def adopt(self, point: Point, other: Point, target: Any) -> Point:
        """`point`, or a better one that borrows from `other`, which is of another ensemble.

        If the search `adopts`, it comes before a chunk's rounds.
        While ensembles do not share, `other` is `point` itself.
        """
        return point


def leaders(log_likelihood: np.ndarray, lost_by: tuple[float, float]) -> np.ndarray:
    """From recent draws (problem, ensemble, draw): the ensemble from which each goes on."""
    level = log_likelihood.mean(axis=2)
    lost = level < level.max(axis=1, keepdims=True) - lost_by[0]
    lost |= level < np.median(level, axis=1, keepdims=True) - lost_by[1]
    return np.where(lost, level.argmax(axis=1)[:, None], np.arange(level.shape[1]))


def explore(
    search: Search,
    target: Any,
    points: Point,
    others: Point,
    keys: UInt32[Array, "ensemble 2"],
    span: Int[Array, " 2"],
) -> Point:
    """Run the rounds numbered from `span[0]` up to `span[1]`, on points (ensemble, replica)."""
    ensembles, replicas = points.slots.count.shape
    apart = jnp.repeat(~keys, replicas, axis=0)  # from the sweeps' keys
    roots = jax.random.wrap_key_data(apart, impl="threefry2x32")
    places = np.tile(np.arange(replicas), ensembles)

    def one_round(number: Array, flat: Point) -> Point:
        own = jax.vmap(jax.random.fold_in)(roots, number * replicas + places)
        moved = search.improve(own, flat, target)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, flat)

    flat, offered = jax.tree.map(
        lambda x: x.reshape(ensembles * replicas, *x.shape[2:]), (points, others)
    )
    if search.adopts:
        flat = jax.vmap(search.adopt, (0, 0, None))(flat, offered, target)
    flat = jax.lax.fori_loop(span[0], span[1], one_round, flat)
    return jax.tree.map(lambda x: x.reshape(ensembles, replicas, *x.shape[1:]), flat)
