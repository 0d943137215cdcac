"""The run loop: calls the compiled scan in chunks, and adapts, stops and reports between them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from hmcjax.errors import InputError
from hmcjax.mcmc.chunk import DRAWS_PER_CHUNK, Chunk, Draw, Walkers
from hmcjax.mcmc.devices import ShardedScan, agreed
from hmcjax.mcmc.diagnostics import effective_size, r_hat
from hmcjax.mcmc.interrupts import interrupt_deferred, interruptible
from hmcjax.mcmc.schedule import Counts, Schedule, Tuning
from hmcjax.mcmc.search import leaders
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.tempering import UNSTARTED, Standing

CONVERGED_R_HAT = 1.02
CONVERGED_EFFECTIVE_SIZE = 200
FEWEST_DRAWS_TO_CONVERGE = 100
MOST_SEARCH_ROUNDS = 10_000  # before one chunk; it spaces the rounds' random numbers


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number from {least} up.")


@dataclass(frozen=True)
class Length:
    """`warmup` and `draws` count kept draws of each ensemble, `thin` sweeps apart."""

    ensembles: int
    warmup: int
    draws: int
    thin: int = 1

    def __post_init__(self) -> None:
        for name, least in (("ensembles", 1), ("warmup", 0), ("draws", 1), ("thin", 1)):
            require_whole(name, getattr(self, name), least)


class Progress(NamedTuple):
    """A run so far, in host arrays with the problem as first axis. It is replaced whole after
    each chunk, so an interrupt never finds it half updated."""

    walkers: Walkers
    tuning: Tuning
    counts: Counts  # after warm-up
    nan_count: np.ndarray
    done: int  # draws, warm-up included
    seconds: float
    history: tuple[Draw, ...]  # (problem, ensemble, draw, ...) each


def _initial_metrics(schedule: Schedule, targets: Sequence[Target], rungs: int) -> Any:
    """(problem, rung, ...) by block, for the moves that have a metric. None if none has."""

    def stacked(*leaves: Any) -> np.ndarray:
        return np.repeat(np.array(leaves, float)[:, None], rungs, axis=1)

    metrics = {
        number: jax.tree.map(stacked, *(block.move.initial_metric(target) for target in targets))
        for number, block in enumerate(schedule.blocks)
    }
    return {number: metric for number, metric in metrics.items() if metric is not None} or None


class Run:
    """Samples a batch of like-shaped targets. Each has its own seed, ladder and step sizes.

    `convergence` replaces the default stopping rule. Given the run between two chunks, it returns
    how far convergence is, from 0 to 1, or None if it did not look. It must read only the draws.
    """

    @interruptible()
    def __init__(
        self,
        targets: Sequence[Target],
        schedule: Schedule,
        length: Length,
        seeds: Sequence[int],
        *,
        starts: Sequence[Point] | None = None,
        keep_hot: bool = False,
        devices: Sequence[jax.Device] | None = None,
        convergence: Callable[["Run"], float | None] | None = None,
    ) -> None:
        self._convergence, self.converged_share = convergence, 0.0
        for block in schedule.blocks:
            block.move.check(targets[0])
        for seed in seeds:
            require_whole("seed", seed, 0)
        self.schedule, self.length, self.stopped = schedule, length, "running"
        self._scan = ShardedScan(schedule, targets, length.ensembles, keep_hot, devices)

        betas = schedule.ladder.initial_betas()
        shape = (len(targets), length.ensembles, betas.size)
        rngs = [np.random.default_rng(seed) for seed in seeds]
        keys: Any = np.stack(
            [rng.integers(2**32, size=(shape[1] + 1, 2), dtype=np.uint32) for rng in rngs]
        )
        self._shared_keys = keys[:, 0]
        if starts is None:
            starts = [
                t.start(rng, shape[1] * shape[2]) for t, rng in zip(targets, rngs, strict=True)
            ]
        points = jax.tree.map(lambda *x: np.stack(x).reshape(shape + x[0].shape[1:]), *starts)
        rungs: Any = np.broadcast_to(np.arange(betas.size, dtype=np.int32), shape)
        unstarted: Any = np.full(shape, UNSTARTED, np.int32)
        standing = Standing(rungs, rungs, unstarted, 0 * rungs[..., 0])
        scales = np.ones((len(targets), len(schedule.blocks), betas.size))
        tuning = Tuning(np.tile(betas, (len(targets), 1)), scales)  # type: ignore[arg-type]
        tuning = tuning._replace(metrics=_initial_metrics(schedule, targets, betas.size))

        # A chunk of no sweeps compiles the scan, and evaluates the start.
        began = time.perf_counter()
        walkers = Walkers(points, standing, keys[:, 1:])
        inputs = walkers, tuning, self._shared_keys
        compiling = None if schedule.search is None else self._scan.compile_search(*inputs)
        try:
            first = self._scan(*inputs, np.zeros(DRAWS_PER_CHUNK + 1, int))
        finally:
            if compiling:
                compiling.join()
        self.compile_seconds = time.perf_counter() - began
        if not np.isfinite(first.draws.log_likelihood).all():
            raise InputError(
                "The start has zero probability: its log-likelihood is "
                f"{first.draws.log_likelihood.min()}. Start where the likelihood is finite."
            )
        counts = jax.tree.map(lambda x: x.astype(np.result_type(x, np.int64)), first.counts)
        empty = jax.tree.map(lambda leaf: leaf[:, :, :0], first.draws)
        nan_count = np.zeros(len(targets), np.int64)
        self.progress = Progress(first.walkers, tuning, counts, nan_count, 0, 0.0, (empty,))

    @property
    def total(self) -> int:
        return self.length.warmup + self.length.draws

    @property
    def can_be_saved(self) -> bool:
        """Not after a short last chunk: an extended run would then have its chunks elsewhere than
        one that was long from the start, and so would round differently."""
        return max(self.progress.done - self.length.warmup, 0) % DRAWS_PER_CHUNK == 0

    def advance(self) -> None:
        """Run one chunk."""
        before, length, began = self.progress, self.length, time.perf_counter()
        warming = before.done < length.warmup
        size = min(DRAWS_PER_CHUNK, (length.warmup if warming else self.total) - before.done)
        marks = length.thin * (before.done + np.minimum(np.arange(DRAWS_PER_CHUNK + 1), size))
        factor = self.schedule.ladder.warmup_factor(before.done / length.warmup) if warming else 1
        tuning = before.tuning._replace(betas=before.tuning.betas * factor)
        walkers = self._searched(tuning) if warming else before.walkers
        chunk = self._scan(walkers, tuning, self._shared_keys, marks)
        self.progress = Progress(
            chunk.walkers,
            self._adapted(chunk) if warming else before.tuning,
            before.counts if warming else jax.tree.map(np.add, before.counts, chunk.counts),
            before.nan_count + chunk.counts.moves[:, :, :, 2].sum((1, 2, 3)),
            before.done + size,
            before.seconds + time.perf_counter() - began,
            (*before.history, jax.tree.map(lambda leaf: leaf[:, :, :size], chunk.draws)),
        )

    def _searched(self, tuning: Tuning) -> Walkers:
        """The walkers after this chunk's search. Ensembles meet each of the others in turn."""
        walkers, done, search = self.progress.walkers, self.progress.done, self.schedule.search
        if search is None:
            return walkers
        share, number = done / self.length.warmup, done // DRAWS_PER_CHUNK
        rounds, others = search.rounds(share), self.length.ensembles - 1
        shift = 1 + number % others if others and search.shares(share) else 0
        if shift and done:
            recent = np.asarray(self.history().log_likelihood)[:, :, -DRAWS_PER_CHUNK // 2 :, 0]
            index = np.arange(len(recent))[:, None], leaders(recent, search.lost_by)
            walkers = jax.tree.map(lambda leaf: leaf[index], walkers)._replace(key=walkers.key)
        if not (rounds or (shift and search.adopts)):
            return walkers
        span = MOST_SEARCH_ROUNDS * number + np.array([0, rounds])
        return self._scan.search(walkers, tuning, self._shared_keys, span, shift)

    def _adapted(self, chunk: Chunk) -> Tuning:
        """Ensembles pool their counts. The gain falls, so that the frozen values are not noisy."""
        betas, scales, metrics = self.progress.tuning
        counts = jax.tree.map(lambda leaf: leaf.sum(1), chunk.counts)
        gain = 0.7 - 0.55 * self.progress.done / self.length.warmup
        rejection = counts.swaps.rejection / np.maximum(counts.exchanges, 1)[:, None]
        ladders = zip(betas, rejection, strict=True)
        spaced: Any = np.stack([self.schedule.ladder.adapted(b, r, gain) for b, r in ladders])
        wanted = np.array([block.move.target_rate or np.nan for block in self.schedule.blocks])
        tried, accepted = counts.moves[:, :, 0], counts.moves[:, :, 1]
        excess = np.nan_to_num((accepted - wanted[:, None] * tried) / (tried + 4))
        metrics = metrics and {
            number: self._adapted_metric(number, metric, counts.moments[number], gain)
            for number, metric in metrics.items()
        }
        return Tuning(spaced, np.clip(scales * np.exp(6 * gain * excess), 1e-9, 400.0), metrics)

    def _adapted_metric(self, number: int, metric: Any, moments: Any, gain: float) -> Any:
        def one(problem: int) -> Any:
            own = jax.tree.map(lambda leaf: leaf[problem].astype(float), (metric, moments))
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(own)):
                return own[0]
            return self.schedule.blocks[number].move.adapted_metric(own[0], own[1], gain)

        each = map(one, range(len(self.progress.nan_count)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def complete(
        self,
        *,
        progress: bool = True,
        time_budget_s: float | None = None,
        until_converged: bool = False,
        after_chunk: Callable[["Run"], None] | None = None,
    ) -> None:
        """Run to the end, or until converged, out of time or interrupted: see `stopped`."""
        if time_budget_s is not None and not time_budget_s > 0:
            raise InputError(f"The time budget is {time_budget_s} s, but must be above zero.")
        deadline = self.progress.seconds + (time_budget_s or math.inf)
        self.stopped, hidden = "running", not progress or jax.process_index() > 0
        # With disable=None the bar hides itself when the output is no terminal or notebook.
        bar = tqdm(
            total=self.total, initial=self.progress.done, unit="draw", disable=hidden or None
        )
        try:
            while self.stopped == "running" and self.progress.done < self.total:
                warming = self.progress.done < self.length.warmup
                bar.set_description("warm-up" if warming else "sampling", refresh=False)
                with interruptible(), interrupt_deferred():
                    self.advance()
                    bar.update(self.progress.done - bar.n)
                    if after_chunk:
                        after_chunk(self)
                    if self.stopped != "running":
                        break
                    if time_budget_s and agreed(self.progress.seconds > deadline):
                        self.stopped = "time budget"
                    elif until_converged and self.converged():
                        self.stopped = "converged"
                    if self.converged_share:
                        bar.set_postfix_str(f"{self.converged_share:.0%} converged")
        except KeyboardInterrupt:
            if self.progress.done == 0:
                raise
            self.stopped = "interrupted"
        finally:
            bar.close()
        if self.progress.done >= self.total:
            self.stopped = "finished"

    def converged(self) -> bool:
        """Whether the ensembles agree. It looks only after every fifth chunk."""
        if self._convergence is not None:
            if (share := self._convergence(self)) is None:
                return False
            self.converged_share = share
            return share >= 1
        kept = self.progress.done - self.length.warmup
        if kept < FEWEST_DRAWS_TO_CONVERGE or kept % (5 * DRAWS_PER_CHUNK):
            return False
        draws = self.history()
        kinds = (draws.point.slots, *draws.point.kinds.values())
        counts = np.concatenate([slots.count for slots in kinds])
        counts = counts.reshape(*counts.shape[:3], -1)
        for series in (*draws.log_likelihood[..., 0], *counts[..., 0]):
            series = series[:, self.length.warmup :]
            settled = series.dtype.kind == "i" and np.ptp(series) == 0  # a k that is certain
            if not settled and not (
                r_hat(series) < CONVERGED_R_HAT
                and effective_size(series) >= CONVERGED_EFFECTIVE_SIZE
            ):
                return False
        return True

    def history(self) -> Draw:
        """Every kept draw, warm-up included, as (problem, ensemble, draw, ...)."""
        joined = jax.tree.map(lambda *x: np.concatenate(x, axis=2), *self.progress.history)
        self.progress = self.progress._replace(history=(joined,))
        return joined

    def results(self) -> list[tuple[Draw, Draw, RunStatistics]]:
        """For each problem: warm-up draws, later draws, and how the run went.

        A run stopped within warm-up gives its latest quarter of draws, so that there is something
        to look at. They are no posterior, and its statistics say so: sweeps ≤ warmup_sweeps.
        """
        history, progress, length = self.history(), self.progress, self.length
        split = length.warmup if progress.done > length.warmup else progress.done * 3 // 4

        def result(problem: int) -> tuple[Draw, Draw, RunStatistics]:
            counts = jax.tree.map(lambda leaf: leaf[problem], progress.counts)
            statistics = RunStatistics(
                betas=np.asarray(progress.tuning.betas[problem]),
                swaps_tried=counts.swaps.tried.sum(0),
                swaps_accepted=counts.swaps.accepted.sum(0),
                round_trips=counts.swaps.round_trips,
                move_names=tuple(block.move.name for block in self.schedule.blocks),
                moves_tried=counts.moves[:, :, 0].sum(0),
                moves_accepted=counts.moves[:, :, 1].sum(0),
                nan_count=int(progress.nan_count[problem]),
                sweeps=progress.done * length.thin,
                warmup_sweeps=length.warmup * length.thin,
                thin=length.thin,
                seconds=progress.seconds,
                compile_seconds=self.compile_seconds,
                stopped=self.stopped,
            )
            early = jax.tree.map(lambda leaf: leaf[problem, :, :split], history)
            return early, jax.tree.map(lambda leaf: leaf[problem, :, split:], history), statistics

        return [result(problem) for problem in range(len(progress.nan_count))]
