"""Many fits through one compiled scan, a few at a time."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from hmcjax.fitting import fingerprint
from hmcjax.fitting.memory import require_memory, shortage
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.stopping import convergence
from hmcjax.mcmc import Schedule
from hmcjax.mcmc.engine import Point, Run, agreed, require_whole
from hmcjax.model.spin_model import SpinModel
from hmcjax.physics.trace import join


class _Job(NamedTuple):
    problem: Problem
    seed: int
    notes: Sequence[str]


def _kind(job: _Job) -> tuple[Any, ...]:
    """Problems of one kind have the same prior, and the same shapes once padded."""
    problem = job.problem
    settings = json.dumps(problem.settings.as_json())
    # With the field or the timing inferred, the model's shapes also depend on the points.
    grid = vars(join(problem.traces)).values() if problem.settings.refines_axis else ()
    points = [column.tobytes() for column in grid]
    return problem.form, fingerprint.of_sites(problem.sites), settings, points


def _group_size(problem: Problem, count: int) -> int:
    size = min(count, problem.width.defects)
    while size > 1 and agreed(shortage(problem, size) is not None):
        size //= 2
    require_memory(problem, size)
    return size


def _with_own_tables(model: SpinModel) -> SpinModel:
    """Sharing is compiled into the scan, so a group must not share tables by chance."""

    def apart(leaf: Any) -> Any:
        return np.asarray(leaf).view() if isinstance(leaf, np.ndarray | float) else leaf

    return eqx.tree_at(lambda m: m.response, model, jax.tree.map(apart, model.response))


def _common_schedule(problems: Sequence[Problem]) -> Schedule:
    """The schedule whose ladder is hot enough for all."""
    schedules = [problem.schedule for problem in problems]
    return min(schedules, key=lambda schedule: getattr(schedule.ladder, "hottest", 0.0))


def start_run(
    problems: Sequence[Problem],
    seeds: Sequence[int],
    starts: Sequence[Point],
    models: Sequence[SpinModel] | None = None,
) -> Run:
    """The engine's run of like-shaped problems, compiled and ready."""
    return Run(
        models or [problem.model for problem in problems],
        _common_schedule(problems),
        max((problem.length for problem in problems), key=lambda n: n.thin * n.draws),
        seeds,
        starts=starts,
        convergence=None if problems[0].couplings.pinned else partial(convergence, problems),
    )


def _fit_alike(jobs: Sequence[_Job], progress: bool) -> Iterator[Posterior]:
    points = max(job.problem.padded_points for job in jobs)
    like = replace(jobs[0].problem, points=points)
    size = _group_size(like, len(jobs))
    shared = all(replace(job.problem, points=points).measured_like(like) for job in jobs)
    for first in range(0, len(jobs), size):
        group = jobs[first : first + size]
        padded = [*group, *[group[-1]] * (size - len(group))]
        # These copies own the tables, which therefore last no longer than the group.
        members = [replace(job.problem, points=points, like=like) for job in padded]
        seeds = [job.seed for job in padded]
        starts = [member.start(seed) for member, seed in zip(members, seeds, strict=True)]
        apart = not shared and size > 1
        models = [_with_own_tables(member.model) for member in members] if apart else None
        run = start_run(members, seeds, starts, models)
        run.complete(progress=progress, until_converged=like.stops_itself)
        if run.stopped == "interrupted":
            raise KeyboardInterrupt
        for job, member, result in zip(group, members, run.results(), strict=False):
            yield member.posterior(result, job.seed, job.notes)


def fit_batches(
    problems: Iterable[Problem],
    seeds: Iterable[int],
    *,
    notes: Iterable[Sequence[str]] | None = None,
    progress: bool = False,
) -> Iterator[Posterior]:
    """The posterior of each problem, in order, as soon as its group is done.

    Neighbours with equal sites, settings and number of traces are padded to the longest of them
    and compile once. Memory holds one group. An interrupt is raised, and loses that group.
    """
    problems = list(problems)
    notes = [()] * len(problems) if notes is None else notes
    jobs = [_Job(*job) for job in zip(problems, seeds, notes, strict=True)]
    for job in jobs:
        require_whole("seed", job.seed, 0)
    for _, alike in itertools.groupby(jobs, _kind):
        yield from _fit_alike(list(alike), progress)
