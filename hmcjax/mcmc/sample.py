"""The one entry for a user's own model."""

import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext

import jax
import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import FitWarning, InputError
from hmcjax.mcmc.defaults import default_schedule, require_model
from hmcjax.mcmc.family import Family
from hmcjax.mcmc.folder import Folder
from hmcjax.mcmc.interrupts import interrupt_deferred
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.record import RESULT, Correction
from hmcjax.mcmc.result import Result
from hmcjax.mcmc.run import Length, Run, require_whole
from hmcjax.mcmc.schedule import Schedule
from hmcjax.mcmc.starts import starting_points
from hmcjax.mcmc.surrogate import CorrectedRun


def sample(
    model: Model | Family,
    schedule: Schedule | None = None,
    *,
    seed: int = 0,
    ensembles: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 5,
    start: Mapping[str, ArrayLike] | None = None,
    until_converged: bool = False,
    time_budget_s: float | None = None,
    progress: bool = True,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Draw from the posterior of a model, or of a family of them.

    Args:
        model: What to fit.
        schedule: The moves and the ladder. By default, `default_schedule(model)`.
        seed: The same seed gives the same draws.
        ensembles: Independent ladders of replicas. Each gives one chain.
        warmup: Draws of each chain that tune the ladder and the step sizes, and are then dropped.
        draws: Draws of each chain that are kept.
        thin: Sweeps of the schedule from one draw to the next.
        start: Starting values by name, with a list of one for each item for a slot parameter.
            Whatever it leaves out is drawn from the prior.
        until_converged: Stop before `draws` once the chains agree.
        time_budget_s: Stop after sampling for this long. Like Ctrl-C, it keeps the draws so far.
        progress: Show a bar in terminals and notebooks.
        out: A folder for checkpoints during the run, and for the result.
        resume: Continue from the checkpoint in `out`, if there is one. Give the same arguments,
            or more `draws` to extend a run.
        overwrite: Replace a run that `out` holds.

    Returns:
        The draws. Whatever is in their `warnings` is also raised as a `FitWarning`.
    """
    require_model(model)
    require_whole("seed", seed, 0)
    length = Length(ensembles, warmup, draws, thin)
    if not isinstance(schedule, Schedule | None):
        raise InputError(f"schedule is {schedule!r}. Wrap moves as Schedule([move, ...]).")
    if time_budget_s is not None and not time_budget_s > 0:
        raise InputError(f"time_budget_s is {time_budget_s}, but must be above zero.")
    if resume and (out is None or overwrite):
        raise InputError("resume continues the run in a folder. Give `out`, and no overwrite.")
    with nullcontext() if out is None else Folder(out, resume, overwrite) as folder:
        run = _prepared(model, schedule or default_schedule(model), length, seed, start, folder)
        run.complete(
            progress=progress,
            time_budget_s=time_budget_s,
            until_converged=until_converged,
            after_chunk=None if folder is None else folder.after_chunk,
        )
        with interrupt_deferred():
            result = _result(model, run, seed)
            if folder is not None and jax.process_index() == 0:
                folder.write_checkpoint(run)
                result.save(folder.path / RESULT, overwrite=True)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _prepared(
    model: Model | Family,
    schedule: Schedule,
    length: Length,
    seed: int,
    start: Mapping[str, ArrayLike] | None,
    folder: Folder | None,
) -> Run:
    """The run, compiled, and at its checkpoint if it has one."""
    for block in schedule.blocks:
        block.move.check(model)
    replicas = length.ensembles * schedule.ladder.initial_betas().size
    points = starting_points(model, np.random.default_rng([seed, 1]), replicas, start)
    if folder is not None:
        folder.match(model, schedule, length, seed, points)
    if isinstance(model, Model) and model.surrogate is not None:
        run: Run = CorrectedRun(model, schedule, length, seed, points)
    else:
        run = Run([model], schedule, length, [seed], starts=[points])
    if folder is not None:
        folder.restore(run)
    return run


def _result(model: Model | Family, run: Run, seed: int) -> Result:
    _, kept, statistics = run.results()[0]
    if not isinstance(run, CorrectedRun):
        return Result(model, kept, statistics, seed)
    error = None if run.error is None else repr(run.error)
    correction = Correction(run.calls, float(kept.extras["accepted"].mean()), error)
    result = Result(model, kept, statistics, seed, correction)
    result.error = run.error
    return result
