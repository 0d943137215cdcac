"""The hybrid schedule: a cycle of blocks, each of which repeats one move."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hmcjax.errors import InputError
from hmcjax.mcmc.move import BY_REPLICA, Context, Move, Outcome, correct, decide
from hmcjax.mcmc.search import Search
from hmcjax.mcmc.state import State
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.tempering import AdaptiveLadder, Exchange, Ladder, Standing, exchange
from hmcjax.xla import Workload

LONGEST_UNCORRECTED_RUN = 5
RUNGS_PER_TURN = 5  # at most; the cold rung moves in every sweep


class Block(eqx.Module):
    """`repeats` steps of `move`. With `swaps`, rungs are exchanged after every step."""

    move: Move
    repeats: int = eqx.field(static=True, default=1)
    swaps: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.move, Move):
            raise InputError(f"A block needs a Move, but got {self.move!r}.")
        if not isinstance(self.repeats, int) or self.repeats < 1:
            raise InputError(f"repeats is {self.repeats!r}, but must be a whole number from 1 up.")


class Schedule(eqx.Module):
    """One sweep runs the blocks in order at every rung of the ladder.

    If no block swaps, the sweep ends with one exchange. A `search` runs in warm-up only.

    With `in_turn`, a sweep runs only the cold rung and one of every few others, which take turns.
    Every rung still has its exact distribution, and far more of the work goes into the draws.
    """

    blocks: tuple[Block, ...]
    ladder: Ladder
    search: Search | None
    in_turn: bool = eqx.field(static=True)

    def __init__(
        self,
        blocks: Sequence[Block | Move],
        ladder: Ladder | None = None,
        search: Search | None = None,
        *,
        in_turn: bool = False,
    ) -> None:
        if not blocks:
            raise InputError("A schedule needs at least one move.")
        self.blocks = tuple(b if isinstance(b, Block) else Block(b) for b in blocks)
        self.ladder = AdaptiveLadder() if ladder is None else ladder
        self.search, self.in_turn = search, bool(in_turn)
        if in_turn and any(block.swaps for block in self.blocks):
            raise InputError("Rungs that move in turn swap only between sweeps. Leave `swaps` out.")

    @property
    def workload(self) -> Workload:
        return Workload()


class Tuning(NamedTuple):
    """What warm-up adapts."""

    betas: Float[Array, " rung"]
    scales: Float[Array, "block rung"]
    metrics: dict[int, Any] | None = None  # (rung, ...) by block, for the moves that have one


class Counts(NamedTuple):
    """Of each ensemble. Counts are kept, never ratios."""

    moves: Int[Array, "ensemble block 3 rung"]  # tried, accepted, NaN
    swaps: Exchange  # summed
    exchanges: Int[Array, " ensemble"]
    moments: dict[int, Any] | None = None  # by block: see `Move.adapted_metric`

    @classmethod
    def zeros(cls, ensembles: int, blocks: int, rungs: int) -> "Counts":
        gaps, single = jnp.zeros((ensembles, rungs - 1), jnp.int32), jnp.zeros(ensembles, jnp.int32)
        swaps = Exchange(gaps, gaps, gaps.astype(float), single)
        return cls(jnp.zeros((ensembles, blocks, 3, rungs), jnp.int32), swaps, single)


class Population(NamedTuple):
    states: State  # ensembles and replicas share one axis, so that a move's products are one matrix
    standing: Standing
    counts: Counts


def _swap(
    ladder: Ladder, betas: Array, population: Population, uniform: Float[Array, "replica 2"]
) -> Population:
    states, standing, counts = population
    shape = standing.rung_of.shape
    if shape[1] == 1:
        return population
    standing, swaps = jax.vmap(exchange, in_axes=(None, None, 0, 0, 0, 0))(
        ladder,
        betas,
        standing,
        (states.log_likelihood + states.correction).reshape(shape),
        uniform[:, 0].reshape(shape),
        uniform[:, 1].reshape(shape)[:, :2],
    )
    swaps = jax.tree.map(jnp.add, counts.swaps, swaps)
    return Population(
        states, standing, counts._replace(swaps=swaps, exchanges=counts.exchanges + 1)
    )


def _with_moments(moments: dict[int, Any], number: int, measured: Any) -> dict[int, Any]:
    """Add the outer products of measured rows, (..., ensemble, rung, block, row, width)."""

    def products(rows: Array) -> Array:
        rows = rows.reshape(-1, *rows.shape[-5:])
        return jnp.einsum("serbnw,serbnv->erbwv", rows, rows, precision="highest")

    return moments | {
        number: jax.tree.map(jnp.add, moments[number], jax.tree.map(products, measured))
    }


def _run_block(
    number: int,
    schedule: Schedule,
    target: Target,
    tuning: Tuning,
    population: Population,
    keys: PRNGKeyArray,
    shared_key: PRNGKeyArray,
    uniform: Float[Array, "repeat replica uniform"],
) -> Population:
    """Each step's uniform numbers are: the move's own, acceptance, correction, and two to swap."""
    block = schedule.blocks[number]
    shared, own = block.move.prepare(shared_key, target), block.move.uniforms(target)
    ensembles, rungs = population.standing.rung_of.shape

    metric = (tuning.metrics or {}).get(number)

    def measured_step(context: Context, uniform: Array, state: State) -> tuple[State, Outcome, Any]:
        proposal = block.move.propose(context, state, target)
        state, outcome = decide(proposal, context, uniform, state, target)
        return state, outcome, block.move.measure(proposal, outcome.accepted)

    def step_replicas(
        keys: PRNGKeyArray, uniform: Array, rung_of: Array, states: State
    ) -> tuple[State, Outcome, Any]:
        betas, scales = tuning.betas[rung_of], tuning.scales[number, rung_of]
        metrics = jax.tree.map(lambda leaf: leaf[rung_of], metric)
        contexts = Context(keys, uniform[:, :own], betas, scales, shared, metrics)
        if metric is None:
            return *block.move.transitions(contexts, uniform[:, own], states, target), None
        return jax.vmap(measured_step, (BY_REPLICA, 0, 0))(contexts, uniform[:, own], states)

    def run(population: Population, inputs: tuple[Array, Array]) -> tuple[Population, Any]:
        (states, standing, counts), (keys, uniform) = population, inputs
        rung_of: Any = standing.rung_of.ravel() if rungs > 1 else np.zeros(ensembles, np.int32)

        def step_all(states: State, inputs: tuple[Array, Array]) -> tuple[State, Any]:
            states, outcome, measured = step_replicas(*inputs, rung_of, states)
            measured = jax.tree.map(standing.by_rung, measured)
            return states, (jnp.stack(outcome).astype(jnp.int32), measured)

        if target.has_correction:
            moved, (outcomes, measured) = jax.lax.scan(step_all, states, (keys, uniform))
            states, was_nan = jax.vmap(correct, in_axes=(0, 0, 0, 0, None))(
                uniform[0, :, own + 1], tuning.betas[rung_of], states, moved, target
            )
            outcome = outcomes.sum(0, dtype=jnp.int32).at[2].add(was_nan.astype(jnp.int32))
        else:
            states, (outcome, measured) = step_all(states, (keys[0], uniform[0]))
        population = Population(states, standing, counts)
        if block.swaps:
            population = _swap(schedule.ladder, tuning.betas, population, uniform[0, :, -2:])
        return population, (jnp.concatenate([outcome, rung_of[None]]), measured)

    longest = LONGEST_UNCORRECTED_RUN if target.has_correction else 1
    length = max(n for n in range(1, longest + 1) if block.repeats % n == 0)
    runs = jax.tree.map(
        lambda x: x.reshape(block.repeats // length, length, *x.shape[1:]), (keys, uniform)
    )
    (states, standing, counts), (log, measured) = jax.lax.scan(run, population, runs)
    if metric is not None:
        counts = counts._replace(moments=_with_moments(counts.moments or {}, number, measured))

    log = log.reshape(-1, 4, ensembles, rungs)
    at_rung = log[:, 3:, :, :, None] == jnp.arange(rungs)
    by_rung = jnp.where(at_rung, log[:, :3, :, :, None], 0).sum((0, 3), dtype=jnp.int32)
    moves = counts.moves.at[:, number].add(by_rung.swapaxes(0, 1))
    return Population(states, standing, counts._replace(moves=moves))


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never 0 or 1, so that their logarithms and quantiles are finite."""
    # Drawn flat, as XLA would otherwise unroll the generator's long code along a short axis.
    uniform = jax.random.uniform(key, (math.prod(shape),)).reshape(shape)
    return uniform + jnp.finfo(uniform.dtype).eps / 2


def _cycle(
    schedule: Schedule,
    target: Target,
    tuning: Tuning,
    population: Population,
    ensemble_keys: PRNGKeyArray,
    shared_key: PRNGKeyArray,
) -> tuple[Population, Float[Array, "replica 2"]]:
    """The blocks in order, for every replica. Also gives numbers for an exchange."""
    rungs = tuning.betas.size
    widths = [
        block.move.uniforms(target) + 1 + target.has_correction + 2 * block.swaps
        for block in schedule.blocks
    ]
    total = 2 + sum(w * block.repeats for w, block in zip(widths, schedule.blocks, strict=True))
    # One call draws the whole sweep's numbers: many small calls compile and run far slower.
    pool = jax.vmap(lambda key: open_uniform(key, (rungs, total)))(ensemble_keys).reshape(-1, total)
    used = 2
    for number, (width, block) in enumerate(zip(widths, schedule.blocks, strict=True)):
        uniform = pool[:, used : used + width * block.repeats].reshape(-1, block.repeats, width)
        used += width * block.repeats
        # Counting from past the pool keeps these keys apart from the bits that filled it.
        # Unless the move reads them they are compiled away.
        roots = jax.vmap(jax.random.fold_in, (0, None))(ensemble_keys, rungs * total + number)
        keys = jax.vmap(lambda key, n=block.repeats: jax.random.split(key, (rungs, n)))(roots)
        population = _run_block(
            number,
            schedule,
            target,
            tuning,
            population,
            keys.reshape(-1, block.repeats).T,
            jax.random.fold_in(shared_key, number),
            uniform.swapaxes(0, 1),
        )
    return population, pool[:, :2]


def moving_rungs(rungs: int, number: Int[Array, ""]) -> Int[Array, " moving"]:
    """Those that sweep `number` runs, if rungs move in turn."""
    edges = np.linspace(1, rungs, 1 + math.ceil((rungs - 1) / RUNGS_PER_TURN)).astype(np.int32)
    return jnp.append(0, edges[:-1] + number % np.diff(edges))


def _cycle_of(
    moving: Int[Array, " moving"],
    schedule: Schedule,
    target: Target,
    tuning: Tuning,
    population: Population,
    *keys: PRNGKeyArray,
) -> Population:
    """The blocks in order, for the replicas on some rungs: they form a short ladder meanwhile."""
    states, standing, counts = population
    ensembles, rungs = standing.rung_of.shape
    index = (standing.replica_at[:, moving] + rungs * jnp.arange(ensembles)[:, None]).ravel()
    order = jnp.tile(jnp.arange(moving.size, dtype=jnp.int32), (ensembles, 1))
    none_yet = Counts.zeros(ensembles, len(schedule.blocks), moving.size)._replace(
        moments=jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:, : moving.size]), counts.moments)
    )
    few = Population(
        jax.tree.map(lambda leaf: leaf[index], states),
        standing._replace(rung_of=order, replica_at=order),
        none_yet,
    )
    metrics = jax.tree.map(lambda leaf: leaf[moving], tuning.metrics)
    own = Tuning(tuning.betas[moving], tuning.scales[:, moving], metrics)
    few, _ = _cycle(schedule, target, own, few, *keys)
    return Population(
        jax.tree.map(lambda leaf, new: leaf.at[index].set(new), states, few.states),
        standing,
        counts._replace(
            moves=counts.moves.at[..., moving].add(few.counts.moves),
            moments=jax.tree.map(
                lambda leaf, new: leaf.at[:, moving].add(new), counts.moments, few.counts.moments
            ),
        ),
    )


def sweep(
    schedule: Schedule,
    target: Target,
    tuning: Tuning,
    population: Population,
    number: Int[Array, ""],
    ensemble_keys: PRNGKeyArray,
    shared_key: PRNGKeyArray,
) -> Population:
    """One cycle of the schedule in every ensemble, and an exchange unless a block has made one."""
    rungs = tuning.betas.size
    if schedule.in_turn:
        keys, swap_keys = jax.vmap(jax.random.split, out_axes=1)(ensemble_keys)
        moving = moving_rungs(rungs, number)
        population = _cycle_of(moving, schedule, target, tuning, population, keys, shared_key)
        uniform = jax.vmap(lambda key: open_uniform(key, (rungs, 2)))(swap_keys).reshape(-1, 2)
    else:
        population, uniform = _cycle(
            schedule, target, tuning, population, ensemble_keys, shared_key
        )
    if any(block.swaps for block in schedule.blocks):
        return population
    return _swap(schedule.ladder, tuning.betas, population, uniform)
