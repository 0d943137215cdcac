"""Updating: a joint fit of old and new traces, which starts from the draws of the old."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np

from hmcjax.errors import InputError
from hmcjax.fitting.followup import settings_of
from hmcjax.fitting.keywords import takes_settings
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.recover import axis_notes, solve, warn
from hmcjax.mcmc import AdaptiveLadder, Schedule
from hmcjax.mcmc.engine import Point
from hmcjax.model.draws import point_of
from hmcjax.model.settings import NUISANCE, Settings
from hmcjax.physics.signal import signals
from hmcjax.physics.trace import Trace

_STARTING_DRAWS = 64
_TRUSTED_CORRELATION = 0.5
_UNCHANGEABLE = ("couplings", "preset", "known")


def _readout(trace: Trace, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least-squares offset and amplitude of each shape, and whether it explains the trace."""
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    amplitude = centred @ trace.signal / np.maximum(np.sum(centred**2, axis=1), 1e-12)
    explains = np.abs(amplitude) * centred.std(axis=1) > _TRUSTED_CORRELATION * trace.signal.std()
    return trace.signal.mean() - amplitude * shapes.mean(axis=1), amplitude, explains


@dataclass(frozen=True, eq=False)
class Update(Problem):
    """A problem whose first traces are those of `earlier`. Its start and warm-up are its own, but
    its target is that of a fresh fit."""

    earlier: Posterior = field(kw_only=True)

    @cached_property
    def _starting_draws(self) -> dict[str, np.ndarray]:
        """Earlier draws in order of chain, with a readout for each new trace that suits them."""
        draws, nuisance = self.earlier.flat_draws(_STARTING_DRAWS), self.nuisance
        old, count = len(self.earlier.traces), draws["k"].size
        rng = np.random.default_rng([self.earlier.seed, 4])
        values = nuisance.physical(nuisance.start(self.traces, rng, count), (count,))
        for name in values.keys() & draws.keys():
            values[name][:, :old] = draws[name]
        plain = {"amplitude": np.ones_like(values["amplitude"])}
        for at, trace in enumerate(self.traces[old:], old):
            shapes = signals(draws | values | plain, trace, self.sites, at, coherent=True)
            offset, amplitude, explains = _readout(trace, shapes)
            values["offset"][explains, at] = offset[explains]
            values["amplitude"][explains, at] = amplitude[explains]
        # The round trip restores whatever the settings fix.
        draws |= nuisance.physical(nuisance.coordinates(values), (count,))
        draws["rms_residual"] = np.empty_like(draws["noise"])
        for at, trace in enumerate(self.traces):
            predicted = signals(draws, trace, self.sites, at, damp_whole=nuisance.damp_whole)
            draws["rms_residual"][:, at] = np.sqrt(np.mean((trace.signal - predicted) ** 2, axis=1))
        if "noise" in nuisance.inferred:
            draws["noise"][:, old:] = draws["rms_residual"][:, old:]
        return draws

    @property
    def starting_misfit(self) -> np.ndarray:
        return np.median(self._starting_draws["rms_residual"], axis=0)

    @property
    def _surprise(self) -> float:
        """The start's mean square residual over the noise's variance, in the worst trace."""
        draws, old = self._starting_draws, len(self.earlier.traces)
        noise, unit = np.median(draws["noise"], axis=0), np.asarray(self.nuisance.unit)
        if "noise" in self.nuisance.inferred:
            # Misfit would pass for noise, so a new trace is taken to be as good as the old ones.
            for at, trace in enumerate(self.traces[old:], old):
                alike = unit[at] * np.min(noise[:old] / unit[:old])
                noise[at] = alike if trace.noise is None else np.median(trace.noise)
        return float(np.max(self.starting_misfit / noise) ** 2)

    @cached_property
    def schedule(self) -> Schedule:
        """Annealing would melt the start, so warm-up begins only as hot as its misfit needs."""
        schedule, run = super().schedule, self.earlier.statistics
        if not isinstance(schedule.ladder, AdaptiveLadder) or run.sweeps <= run.warmup_sweeps:
            return schedule
        eased = max(schedule.ladder.anneal_from, 1 / max(self._surprise, 1.0))
        return eqx.tree_at(lambda s: s.ladder.anneal_from, schedule, eased)

    def start(self, seed: int) -> Point:
        """Each ensemble starts from a different part of the run, so they can still disagree."""
        replicas = math.prod(self.replicas)
        rows = np.arange(replicas) * self._starting_draws["k"].size // replicas
        draws = {name: array[rows] for name, array in self._starting_draws.items()}
        return point_of(self.model, draws)


def _joint_settings(posterior: Posterior, total: int, changes: dict[str, Any]) -> Settings:
    earlier = settings_of(posterior)
    for name in changes.keys() & _UNCHANGEABLE:
        given = Settings.of(**{name: changes[name]})
        if json.dumps(given.as_json()[name]) != json.dumps(earlier.as_json()[name]):
            raise InputError(
                f"An update keeps the run's {name}, as it starts from its draws. To change "
                f"{name}, fit all the traces afresh."
            )
    settings = Settings.of(**vars(earlier) | changes)
    for name in NUISANCE:
        choice = getattr(settings, name)
        values = choice["centre"] if isinstance(choice, dict) else choice
        if np.size(values) not in (1, total):
            raise InputError(
                f"{name} has a value for each of {np.size(values)} traces, {values}, but there are "
                f"now {total}. Give {name} for all {total}, the earlier ones first."
            )
    most = int(posterior.draws["k"].max()) - (0 if settings.known is None else len(settings.known))
    if most > settings.capacity:
        raise InputError(
            f"capacity is {settings.capacity}, but the run's draws hold up to {most} spins. Give "
            "at least that."
        )
    return settings


def _carried_over(settings: Settings, changes: dict[str, Any]) -> list[str]:
    """A value that suited the first trace may not suit the next, so it is not reused silently."""
    fixed = [n for n in NUISANCE if settings.fixes(n) and n not in changes and not settings.preset]
    listed = ", ".join(f"{name} = {np.ravel(getattr(settings, name))[0]:g}" for name in fixed)
    return [f"The new data keep what the earlier run fixed: {listed}."] if fixed else []


def pose_update(
    posterior: Posterior, traces: Trace | Sequence[Trace], **changes: Any
) -> tuple[Update, list[str]]:
    """Check the input of `update`, and give its problem and notes. Nothing is compiled yet."""
    settings_of(posterior)
    new: Any = tuple(traces) if isinstance(traces, list | tuple) else (traces,)
    if not new:
        raise InputError("There is no trace to add. Give at least one.")
    joint = (*posterior.traces, *new)
    settings = _joint_settings(posterior, len(joint), changes)
    problem = Update(joint, posterior.sites, settings, earlier=posterior)
    for at, trace in enumerate(new, len(posterior.traces)):
        for other in joint[:at]:
            if all(
                np.array_equal(getattr(trace, n), getattr(other, n)) for n in ("tau_us", "signal")
            ):
                raise InputError(
                    f"The points of {trace.name} are already in the fit, as {other.name}, and "
                    "would count twice. Give only new traces."
                )
    origin = f"Updated from a fit of {', '.join(trace.name for trace in posterior.traces)}."
    return problem, [origin, *_carried_over(settings, changes)]


@takes_settings
def update(
    posterior: Posterior,
    traces: Trace | Sequence[Trace],
    *,
    seed: int = 0,
    progress: bool = True,
    time_budget_s: float | None = None,
    until_converged: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    **settings: object,
) -> Posterior:
    """Add traces of the same defect to a fit. The result is the posterior of all the traces.

    Sampling starts from the run's draws, with its sites and settings. The keywords are those of
    `recover`, but `couplings`, `preset` and `known` cannot change. A list, such as
    `noise=[0.001, 0.02]`, has a value for every trace, the earlier ones first.

    Args:
        posterior: The earlier fit, from `recover` or `load`.
        traces: The new traces, from `read_trace`.
        seed: The same seed gives the same draws.
        progress: Show a progress bar in a terminal or notebook.
        time_budget_s: Stop after about this many seconds of sampling.
        until_converged: Stop once the ensembles agree and have enough draws.
        out: A folder for checkpoints and the result.
        resume: Continue the update in `out`.
        overwrite: Replace the run in `out`.
        report: Write report.html into `out`.

    Returns:
        The posterior given the earlier traces and the new ones.
    """
    problem, notes = pose_update(posterior, traces, **settings)
    doubts = axis_notes(problem)
    warn(doubts)
    updated = solve(
        problem,
        seed,
        notes=[*doubts, *notes],
        progress=progress,
        time_budget_s=time_budget_s,
        until_converged=until_converged,
        out=out,
        resume=resume,
        overwrite=overwrite,
        report=report,
    )
    warn(text for text in updated.warnings if text not in doubts)
    return updated
