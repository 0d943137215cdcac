"""The one compiled scan: a few kept draws of one problem, with thinning inside."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from hmcjax.mcmc.packing import Packed
from hmcjax.mcmc.schedule import Counts, Population, Schedule, Tuning, sweep
from hmcjax.mcmc.state import Point, State
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.tempering import Standing

DRAWS_PER_CHUNK = 10


class Walkers(NamedTuple):
    """All that passes from one chunk to the next. Every leaf has the ensemble as its first axis.

    Caches are rebuilt at the start of each chunk, so a checkpoint is small and replays exactly.
    """

    points: Point  # (ensemble, replica, ...)
    standing: Standing
    key: UInt32[Array, "ensemble 2"]


class Draw(NamedTuple):
    point: Point
    extras: dict[str, Array]
    log_likelihood: Float[Array, " rung"]  # of every rung, for the evidence


class Chunk(NamedTuple):
    walkers: Walkers
    draws: Draw  # (ensemble, draw, ...)
    counts: Counts

    @classmethod
    def unpacked(cls, ending: Packed, draws: Packed) -> "Chunk":
        """From what `advance` gives, once that is on the host."""
        walkers, counts = ending.unpacked()
        return cls(walkers, draws.unpacked(), counts)


def _key(data: UInt32[Array, "... 2"]) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def advance(
    schedule: Schedule,
    target: Target,
    walkers: Walkers,
    tuning: Tuning,
    shared_key: UInt32[Array, " 2"],
    marks: Int[Array, " mark"],
    keep_hot: bool = False,
) -> tuple[Packed, Packed]:
    """Run from sweep `marks[0]`, and keep a draw on reaching each later mark.

    The marks are traced, so other run lengths and thinning compile nothing. Each sweep's random
    numbers come from its number alone.
    """
    ensembles, rungs = walkers.standing.rung_of.shape
    factor = tuning.betas[0]
    target = target.in_warmup(factor, schedule.ladder.annealing_left(factor))

    def begin(point: Point) -> State:
        log_likelihood, cache = target.evaluate(point)
        correction = jnp.asarray(target.correction(point, cache), float)
        return State(point, jnp.asarray(log_likelihood, float), cache, correction)

    def by_ensemble(leaf: Array) -> Array:
        return leaf.reshape(ensembles, rungs, *leaf.shape[1:])

    def one_sweep(number: Array, population: Population) -> Population:
        roots = _key(jnp.concatenate([walkers.key, shared_key[None]]))
        keys = jax.vmap(jax.random.fold_in, (0, None))(roots, number)
        return sweep(schedule, target, tuning, population, number, keys[:-1], keys[-1])

    def one_draw(population: Population, span: tuple[Array, Array]) -> tuple[Population, Packed]:
        population = jax.lax.fori_loop(*span, one_sweep, population)
        states, standing = population.states, population.standing
        kept = jax.tree.map(partial(standing.by_rung, cold=not keep_hot), states)
        record = jax.vmap(jax.vmap(target.record)) if keep_hot else jax.vmap(target.record)
        log_likelihood = standing.by_rung(states.log_likelihood + states.correction)
        return population, Packed.of(Draw(kept.point, record(kept), log_likelihood))

    flat = jax.tree.map(lambda x: x.reshape(ensembles * rungs, *x.shape[2:]), walkers.points)
    counts = Counts.zeros(ensembles, len(schedule.blocks), rungs)
    if tuning.metrics:
        moments = {n: schedule.blocks[n].move.empty_moments(target) for n in tuning.metrics}
        moments = jax.tree.map(lambda x: jnp.zeros((ensembles, rungs, *x.shape)), moments)
        counts = counts._replace(moments=moments)
    population = Population(jax.vmap(begin)(flat), walkers.standing, counts)
    population, draws = jax.lax.scan(one_draw, population, (marks[:-1], marks[1:]))
    points = jax.tree.map(by_ensemble, population.states.point)
    ending = Walkers(points, population.standing, walkers.key), population.counts
    return Packed.of(ending), jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), draws)
