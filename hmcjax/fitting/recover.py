"""The main entry: from traces to a posterior over the spins."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

from hmcjax.errors import FitWarning, InputError
from hmcjax.fitting.folder import Folder
from hmcjax.fitting.memory import require_memory
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.run import Run, require_whole
from hmcjax.mcmc.state import Point
from hmcjax.model.settings import Settings
from hmcjax.physics.axis_check import check_axis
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


def axis_notes(problem: Problem) -> list[str]:
    """A note for each trace whose dips do not fall where its field and τ put them."""
    gammas = [kind.gamma_khz_per_gauss for kind in problem.sites.isotopes]
    return [note for trace in problem.traces if (note := check_axis(trace, gammas))]


def warn(texts: Iterable[str]) -> None:
    """Raise each as a warning at the line that called the caller."""
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=3)


def check_saving(out: object, resume: bool, overwrite: bool) -> None:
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
    folder = None if out is None else Folder(out, problem, seed, resume, overwrite)
    with folder or nullcontext():
        if folder and folder.finished:
            posterior = folder.finished
        else:
            problem = folder.problem if folder else problem
            require_memory(problem)
            starts = [problem.start(seed) if start is None else start]
            run = Run([problem.model], problem.schedule, problem.length, [seed], starts=starts)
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
            posterior = problem.posterior(run.results()[0], seed, notes)
        posterior = finish(posterior)
        if folder:
            folder.save(posterior, report)
    return posterior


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
    **settings: Any,
) -> Posterior:
    """Sample the posterior over the spins that gave one trace, or several of the same defect.

    The signal is modelled as offset + amplitude · exp(−(τ/decay_us)^stretch) · background · ∏ M,
    with one factor M for each spin. Ctrl-C returns the draws so far. Each of the result's
    `warnings` is also raised as a `FitWarning`.

    Args:
        traces: From `read_trace`. Several share their spins, and nothing else.
        sites: The candidate sites, from `read_sites`. By default, `diamond()`.
        seed: The same seed gives the same draws.
        progress: Show a progress bar in a terminal or notebook.
        time_budget_s: Stop after about this many seconds of sampling.
        until_converged: Stop before the end once the ensembles agree and have enough draws.
        out: A folder for checkpoints and the result. One that holds a run is refused.
        resume: Continue the run in `out`, or start it if there is none. The input must be the
            same, except that a larger `draws` extends the run.
        overwrite: Replace the run in `out`.
        report: Write report.html into `out`.

    Settings of the model:
        couplings: "relaxed" (the default) lets them move around those of the sites, "table" pins
            them there, and "free" uses no lattice.
        capacity: The most spins that a draw can hold, beside the known ones: 96 by default.
        count_prior: The prior on their number: "uniform" (the default), or "binomial" for sites
            that are filled at their isotope's abundance.
        known: Spins that are always present, from `read_spins`. Those with errors move within them.
        field_uncertainty_gauss, delay_uncertainty_us: Above zero, the field or a delay added to
            every τ is inferred, with this prior standard deviation.
        wasserstein: The weight ζ, from 0 (the default) to 1, of the Wasserstein term in the
            likelihood. Above 0 the probabilities are not calibrated.
        preset: "paper" runs the paper's sampler, with its flat likelihood and fixed readout.
        walk_radius_ang: The reach of that sampler's step between sites: 5 Å by default.

    Settings that are inferred unless given:
        offset, amplitude: The signal at no coherence, and its change at full coherence.
        decay_us, stretch: The envelope. `decay_us=inf` is no decay.
        bath_strength: The distant bath's depth, where 1 is that of the sites' abundance.
        noise: The standard deviation of a point, or of one with the median error bar.
        dof: The degrees of freedom of Student's t noise. `inf` is Gaussian noise, which is the
            default if `noise` is fixed or `wasserstein` is used.

        Each takes a number, a list with one for each trace, or a prior `{"centre": c, "spread":
        s}`. That prior is Gaussian for offset and amplitude, and in the logarithm for the rest.

    Settings of the run's length:
        effort: Multiplies the number of sweeps, warm-up included: 1 by default.
        draws: The draws that each ensemble keeps after warm-up: by default about 250, and 125
            or 187 with `table` couplings.
        ensembles: The number of independent ladders: by default one a device, and at least 2.

    Raises:
        InputError: For unusable input, a folder that must not or cannot be written, or a run that
            would not fit in memory.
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
    warn(posterior.warnings)
    return posterior
