"""The main entry: from traces to a posterior over the spins."""

import warnings
from collections.abc import Sequence
from typing import Any

from hmcjax.analysis.posterior import Posterior
from hmcjax.errors import FitWarning
from hmcjax.mcmc.run import Run, require_whole
from hmcjax.spins.axis_check import check_axis
from hmcjax.spins.lattices import diamond
from hmcjax.spins.problem import Problem
from hmcjax.spins.settings import Settings
from hmcjax.spins.sites import Sites
from hmcjax.spins.trace import Trace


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


def recover(
    traces: Trace | Sequence[Trace],
    sites: Sites | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    time_budget_s: float | None = None,
    until_converged: bool = False,
    **settings: Any,
) -> Posterior:
    """Sample the posterior over the spins that gave one trace, or several of the same defect."""
    require_whole("seed", seed, 0)
    problem = pose(traces, sites, **settings)
    notes = axis_notes(problem)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    run = Run(
        [problem.model], problem.schedule, problem.length, [seed], starts=[problem.start(seed)]
    )
    run.complete(progress=progress, time_budget_s=time_budget_s, until_converged=until_converged)
    return problem.posterior(run.results()[0], seed, notes)
