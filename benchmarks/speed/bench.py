"""What the parts of the speed benchmark share."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import hmcjax
from benchmarks import baths, releases
from benchmarks.commands import Commands, Timed
from benchmarks.harness import Store
from benchmarks.processes import in_processes
from benchmarks.simulations import (
    NOISE,
    POINTS,
    QUICK_POINTS,
    QUICK_SETTINGS,
    natural_sites,
    simulated_trace,
)
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.run import Length, Run
from hmcjax.model.settings import Settings
from hmcjax.physics.simulate import paper_baths

TABLE = {"couplings": "table", "noise": NOISE}
PAPER = {"preset": "paper"}
TYPICAL_BATH = 10  # of 15 spins


class Figure(NamedTuple):
    """One row of the table. A `lower_bound` can meet a target, but cannot miss one."""

    name: str
    value: float | None
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""
    lower_bound: bool = False

    @property
    def target(self) -> str:
        limits = (("≥", self.at_least), ("≤", self.at_most))
        return ", ".join(f"{sign} {limit:.4g}" for sign, limit in limits if limit is not None)

    @property
    def verdict(self) -> str:
        if not self.target:
            return ""
        if self.value is None:
            return "not shown"
        too_low = self.at_least is not None and not self.value >= self.at_least
        too_high = self.at_most is not None and not self.value <= self.at_most
        if too_low and self.lower_bound:
            return "not shown"
        return "MISSED" if too_low or too_high else "met"

    def as_json(self) -> dict[str, Any]:
        known = self.value is not None and math.isfinite(self.value)
        return self._asdict() | {"value": self.value if known else None, "verdict": self.verdict}


@dataclass
class Bench:
    """The sites, sizes and options of one run of the benchmark."""

    store: Store
    sites: hmcjax.Sites
    table: str
    quick: bool
    commands: Commands
    baseline_folder: Path | None = None
    natural_baths: int = 2
    defects: int = 20
    cap_factor: float = 110.0
    peers: Sequence[str] = ("eryn",)
    isolate: bool = True

    @cached_property
    def baseline(self) -> releases.Release:
        own = self.commands.root.with_name("baseline-environment")
        return releases.baseline(self.baseline_folder or own, install=not self.baseline_folder)

    def paired(self, run: Callable[..., Timed]) -> tuple[Timed, Timed]:
        """The same command by 0.1.0 and then by this checkout."""
        return run(release=self.baseline), run(release=releases.CURRENT)

    def natural(self, number: int, **options: Any) -> tuple[str, baths.Case]:
        """A natural bath and its name. As in nature, every other one has a strong spin."""
        sites, table = natural_sites()
        case = baths.natural(number, strong=number % 2 == 1, sites=sites, **options)
        return f"natural-{table}-{number}", case

    @cached_property
    def table_baths(self) -> list[hmcjax.Bath]:
        return paper_baths(self.sites)

    @property
    def points(self) -> int:
        return QUICK_POINTS if self.quick else POINTS

    @property
    def repeats(self) -> int:
        """Short timings are taken so many times."""
        return 1 if self.quick else 3

    def trace(self, number: int = TYPICAL_BATH) -> hmcjax.Trace:
        return simulated_trace(self.table_baths[number], number, points=self.points)

    def problem(self, number: int = TYPICAL_BATH, **options: Any) -> Problem:
        settings = Settings.of(**(QUICK_SETTINGS if self.quick else {}) | options)
        return Problem((self.trace(number),), self.sites, settings)

    def kept(self, key: str, compute: Callable[[], Any]) -> Any:
        """A key starts with its part, or with "peer" if hmcjax's code has no say in it."""

        def announced() -> Any:
            print(f"Measuring {key}", file=sys.stderr, flush=True)
            return compute()

        return self.store.get(f"{key} [{self.table}]", announced)

    def together(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        if not self.isolate:
            return [job() for job in jobs]
        return in_processes(jobs, cache=self.quick)

    def apart(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A new process compiles from nothing, and leaves an accelerator free for the next."""
        return self.together([partial(function, *arguments)])[0]


def completed(problem: Problem, seed: int = 0, length: Length | None = None) -> Run:
    """The run behind `recover`, which times compilation and sampling apart."""
    run = Run(
        [problem.model],
        problem.schedule,
        length or problem.length,
        [seed],
        starts=[problem.start(seed)],
    )
    run.complete(progress=False)
    if run.stopped == "interrupted":
        raise KeyboardInterrupt
    return run


def best_of(repeats: int, start: Callable[[], Run]) -> dict[str, Any]:
    """The first run's compilation, the fastest run's sampling, and the work in one run."""
    runs = [start() for _ in range(repeats)]
    schedule, length = runs[0].schedule, runs[0].length
    steps = runs[0].total * length.thin * sum(block.repeats for block in schedule.blocks)
    replicas = length.ensembles * schedule.ladder.initial_betas().size
    return {
        "compile_seconds": runs[0].compile_seconds,
        "seconds": min(run.progress.seconds for run in runs),
        "ensembles": length.ensembles,
        "sweeps": runs[0].total * length.thin,
        "steps": steps,
        "replicas": replicas,
        "proposals": steps * replicas,
        "devices": len(hmcjax.devices()),
    }
