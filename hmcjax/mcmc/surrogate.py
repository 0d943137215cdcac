"""Delayed acceptance: moves run on a surrogate, and the true model accepts or undoes the result.

An ensemble's target is the true posterior on the cold rung, times the surrogate's tempered ones on
the others. The sweeps between two draws are reversible for the surrogate alone, so their Hastings
term cancels it, and they are accepted on the change in L_true / L_surrogate at the cold rung (Liu,
Monte Carlo Strategies in Scientific Computing, section 9.4). That is one true call for each draw.
"""

import time
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hmcjax.mcmc.chunk import DRAWS_PER_CHUNK
from hmcjax.mcmc.likelihoods import LogLikelihood, total_log_likelihood
from hmcjax.mcmc.model import Model, as_prediction, check_prediction
from hmcjax.mcmc.move import Context, Move
from hmcjax.mcmc.run import Length, Progress, Run
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.state import Point, Proposal, State

CORRECTED_WARMUP = 20  # the last draws of warm-up, in which chains settle on the true posterior


class Exchange(Move):
    """No move: it marks the place in a sweep where rungs are exchanged."""

    def propose(self, context: Context, state: State, target: Any) -> Proposal:
        return Proposal(state.point, touched=())


def mirrored(schedule: Schedule) -> Schedule:
    """The blocks, an exchange, and the blocks in reverse: one order alone is not reversible."""
    blocks = [Block(block.move, block.repeats) for block in schedule.blocks]
    middle = Block(Exchange(), swaps=True)
    return Schedule([*blocks, middle, *reversed(blocks)], schedule.ladder, schedule.search)


def true_prediction(model: Model, point: Point, inputs: Any) -> Any:
    """The true forward model at one point, which it is given as float64 NumPy arrays of its own."""

    def copied(leaf: Any) -> Any:
        return np.array(leaf, float if leaf.dtype.kind == "f" else None)[()]

    return as_prediction(model.forward(jax.tree.map(copied, point), inputs), model.data, np)


@eqx.filter_jit
def _log_likelihood(likelihood: LogLikelihood, data: Any, prediction: Any, params: Any) -> Array:
    return total_log_likelihood(likelihood, data, jax.tree.map(jnp.asarray, prediction), params)


def _chosen(accepted: np.ndarray, new: Any, old: Any) -> Any:
    """For arrays (problem, ensemble, ...), `new` in the accepted ensembles."""
    return jax.tree.map(
        lambda a, b: np.where(accepted.reshape(1, -1, *(1,) * (a.ndim - 2)), a, b), new, old
    )


class CorrectedRun(Run):
    """A run of one model that has a surrogate. Most of warm-up uses the surrogate alone.

    `calls` counts the calls of the true model. If one raises, `error` holds the exception, and the
    run stops with the draws that it has.
    """

    def __init__(
        self, model: Model, schedule: Schedule, length: Length, seed: int, start: Point
    ) -> None:
        super().__init__([model], mirrored(schedule), length, [seed], starts=[start])
        self._model, self._seed, self.calls = model, seed, 0
        self.error: Exception | None = None
        uncorrected = max(length.warmup - CORRECTED_WARMUP, 0)
        self._uncorrected = uncorrected - uncorrected % DRAWS_PER_CHUNK

    @property
    def can_be_saved(self) -> bool:
        return True

    def _true_log_likelihood(self, point: Point) -> float:
        model = self._model
        self.calls += 1
        prediction = true_prediction(model, point, model.inputs)
        check_prediction("The forward model", prediction, model.data, model.likelihood)
        return float(_log_likelihood(model.likelihood, model.data, prediction, point.params))

    def advance(self) -> None:
        """Run one chunk of early warm-up, or else make one draw and correct it."""
        before, length, began = self.progress, self.length, time.perf_counter()
        if before.done < self._uncorrected:
            return super().advance()
        rng = np.random.default_rng([self._seed, 2, before.done])
        # Exchanges take even and odd pairs in turn. A random first turn makes that reversible.
        turn: Any = rng.integers(2, size=(1, length.ensembles), dtype=np.int32)
        walkers = before.walkers._replace(standing=before.walkers.standing._replace(turn=turn))
        marks = length.thin * (before.done + np.minimum(np.arange(DRAWS_PER_CHUNK + 1), 1))
        chunk = self._scan(walkers, before.tuning, self._shared_keys, marks)
        draw = jax.tree.map(lambda leaf: leaf[:, :, :1].copy(), chunk.draws)
        try:
            points = (
                jax.tree.map(lambda x, n=n: x[0, n, 0], draw.point) for n in range(length.ensembles)
            )
            true = np.array([self._true_log_likelihood(point) for point in points])
        except Exception as error:
            if self.calls == 1 or before.done == 0:  # there is nothing to keep
                raise
            self.error, self.stopped = error, "failed"
            return None
        broken = ~(true < np.inf)
        true = np.where(broken, -np.inf, true)
        draw.extras["log_weight"][0, :, 0] = true - draw.log_likelihood[0, :, 0, 0]
        draw.log_likelihood[0, :, 0, 0] = true
        last = (
            jax.tree.map(lambda leaf: leaf[:, :, -1:], before.history[-1]) if before.done else draw
        )
        accepted = self._accepts(rng, last.extras, draw.extras) | (before.done == 0)
        draw = _chosen(accepted, draw, last)
        draw.extras["accepted"][0, :, 0] = accepted
        warming = before.done < length.warmup
        self.progress = Progress(
            _chosen(accepted, chunk.walkers, before.walkers),
            before.tuning,
            before.counts if warming else jax.tree.map(np.add, before.counts, chunk.counts),
            before.nan_count + chunk.counts.moves[:, :, :, 2].sum((1, 2, 3)) + broken.sum(),
            before.done + 1,
            before.seconds + time.perf_counter() - began,
            (*before.history, draw),
        )
        return None

    def _accepts(
        self, rng: np.random.Generator, old: Mapping[str, Any], new: Mapping[str, Any]
    ) -> np.ndarray:
        """A chain that has no true likelihood yet, or one of zero, takes whatever comes."""
        old_weight, new_weight = (extras["log_weight"][0, :, 0] for extras in (old, new))
        return np.isneginf(old_weight) | (
            np.log(rng.random(old_weight.size)) + old_weight < new_weight
        )
