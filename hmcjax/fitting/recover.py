"""The main entry: from traces to a posterior over the spins."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

from hmcjax.errors import FitWarning, InputError
from hmcjax.fitting.batches import start_run
from hmcjax.fitting.folder import Folder
from hmcjax.fitting.keywords import takes_settings
from hmcjax.fitting.memory import require_memory
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import Point, require_whole
from hmcjax.model.settings import Settings
from hmcjax.physics.axis_check import judge_axis
from hmcjax.physics.lattices import diamond
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace


def pose(traces: Trace | Sequence[Trace], sites: Sites | None, **options: Any) -> Problem:
    """Check the input of `recover`. Nothing is computed or compiled yet."""
    settings = Settings.of(**options)
    several = isinstance(traces, list | tuple)
    return Problem(
        tuple(traces) if several else (traces,),  # type: ignore[arg-type]
        diamond() if sites is None else sites,
        settings,
    )


class Remark(str):
    """A note that is shown with the result, but is no reason for a warning."""


def axis_notes(problem: Problem) -> list[str]:
    """A note for each trace whose dips do not fall where its field and τ put them, and a `Remark`
    for each in which that could not be checked."""
    gammas = [kind.gamma_khz_per_gauss for kind in problem.sites.isotopes]
    checks = [judge_axis(trace, gammas) for trace in problem.traces]
    return [check.warning or Remark(check.remark) for check in checks if any(check)]


def warn(texts: Iterable[str]) -> None:
    """Raise each but the remarks as a warning, at the line that called the caller."""
    for text in texts:
        if not isinstance(text, Remark):
            warnings.warn(text, FitWarning, stacklevel=3)


def check_saving(out: object, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that is no path, and options for it that contradict each other."""
    if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
        raise InputError(f"out is {out!r}, but must be the path of a folder.")
    if resume and out is None:
        raise InputError("There is nothing to resume from. Give out, the folder of the run.")
    if resume and overwrite:
        raise InputError("resume continues a run, and overwrite replaces it. Give only one.")


def solve(
    problem: Problem,
    seed: int = 0,
    *,
    start: Point | None = None,
    notes: Sequence[str] = (),
    finish: Callable[[Posterior], Posterior] = lambda posterior: posterior,
    progress: bool = True,
    time_budget_s: float | None = None,
    until_converged: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
) -> Posterior:
    """`recover` for a posed problem. It raises no warnings: that is left to the caller.

    `start` stands in for `problem.start(seed)`, and `finish` may add to the result before it is
    saved.
    """
    require_whole("seed", seed, 0)
    check_saving(out, resume, overwrite)
    if time_budget_s is not None and not (isinstance(time_budget_s, Real) and time_budget_s > 0):
        raise InputError(f"The time budget is {time_budget_s!r}, but must be seconds above zero.")
    folder = None if out is None else Folder(out, problem, seed, resume, overwrite, until_converged)
    with folder or nullcontext():
        if folder and folder.finished:
            posterior = folder.finished
        else:
            problem = folder.problem if folder else problem
            until_converged = until_converged or problem.stops_itself
            require_memory(problem)
            starts = [problem.start(seed) if start is None else start]
            run = start_run([problem], [seed], starts)
            if folder:
                folder.restore(run)
            if until_converged and run.converged():  # it was killed just as it stopped
                run.stopped = "converged"
            else:
                run.complete(
                    progress=progress,
                    time_budget_s=time_budget_s,
                    until_converged=until_converged,
                    after_chunk=folder.after_chunk if folder else None,
                )
            if folder:
                folder.write_checkpoint(run)
                notes = [*notes, *folder.notes]
            posterior = problem.posterior(run.results()[0], seed, notes)
        posterior = finish(posterior)
        if folder:
            folder.save(posterior, report)
    return posterior


@takes_settings
def recover(
    traces: Trace | Sequence[Trace],
    sites: Sites | None = None,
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
    """Sample the posterior over the spins that gave one trace, or several of the same defect.

    The signal is modelled as offset + amplitude · exp(−(τ/decay_us)^stretch) · background · ∏ M,
    with one factor M for each spin. Ctrl-C returns the draws so far. Each of the result's
    `warnings` is also raised as a `FitWarning`.

    Args:
        traces: From `read_trace`. Several share their spins, and nothing else.
        sites: The candidate sites, from `read_sites`. By default, `diamond()`.
        seed: 0 by default. On a CPU, the same seed gives the same draws.
        progress: Show a progress bar in a terminal or notebook, as by default.
        time_budget_s: Stop after about this many seconds of sampling. By default, no limit.
        until_converged: Stop once the ensembles agree and have enough draws, even if `draws` is
            given or the couplings are "table". Other fits always stop there.
        out: A folder for checkpoints and the result. One that holds a run is refused.
        resume: Continue the run in `out`, or start it if there is none. The input must be the
            same, except that a larger `draws` extends the run.
        overwrite: Replace the run in `out`.
        report: Write report.html into `out`, as by default.

    Returns:
        The posterior. Print it for a summary, and start from its `spins()` and `warnings`.

    Raises:
        InputError: For unusable input, a folder that must not or cannot be written, or a run that
            would not fit in memory.

    Example:
        >>> import numpy as np
        >>> import hmcjax
        >>> sites = hmcjax.Sites.from_couplings([-55, 28, -14, 9, 40], [48, 59, 3, 3, 30])
        >>> bath, tau_us = hmcjax.Bath([28], [59]), np.linspace(0.3, 8, 64)
        >>> trace = hmcjax.simulate(bath, tau_us, pulses=16, field_gauss=311, noise=0.01)
        >>> posterior = hmcjax.recover(trace, sites, couplings="table", capacity=5, effort=0.2)
        >>> posterior.spins(0.9)[["a_par_khz", "a_perp_khz"]].round().values.tolist()
        [[28.0, 59.0]]
    """
    problem = pose(traces, sites, **settings)
    notes = axis_notes(problem)
    warn(notes)
    posterior = solve(
        problem,
        seed,
        notes=notes,
        progress=progress,
        time_budget_s=time_budget_s,
        until_converged=until_converged,
        out=out,
        resume=resume,
        overwrite=overwrite,
        report=report,
    )
    warn(text for text in posterior.warnings if text not in notes)
    return posterior
