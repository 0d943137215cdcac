"""Time and peak memory at ten times the usual size, in one respect at a time.

Each case is a default fit with couplings from the table, cut to a fifth of its length, in a process
of its own. All have the usual case's rungs and sweeps, whatever `recover` would choose at that
size. More steps keep no more draws. Peak memory includes Python, JAX and the compiler.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import hmcjax
from benchmarks.processes import peak_memory_mb
from benchmarks.simulations import simulated_trace
from benchmarks.speed.bench import DEFAULT, TYPICAL_BATH, Bench, Figure
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.run import Run
from hmcjax.mcmc.schedule import Schedule

GROWTH = 10
EFFORT = 0.2
FEW_SLOTS, MANY_SLOTS = 16, 64


class Case(NamedTuple):
    problem: Problem
    steps: int = 1
    ensembles: int = 1
    defects: int = 1


def _megabytes(tree: Any) -> float:
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    return sum(getattr(leaf, "nbytes", 0) for leaf in arrays.values()) / 1e6


def measure(usual: Problem, case: Case, repeats: int) -> dict[str, float]:
    """Defects are copies of one problem, with data and seeds of their own and shared tables."""
    problem, ladder, length = case.problem, usual.schedule.ladder, usual.length
    length = replace(
        length, thin=length.thin * case.steps, ensembles=length.ensembles * case.ensembles
    )
    replicas = length.ensembles * ladder.initial_betas().size
    schedule = Schedule(problem.schedule.blocks, ladder)
    defects = [problem, *(replace(problem, like=problem) for _ in range(case.defects - 1))]
    models, seeds = [defect.model for defect in defects], range(case.defects)
    starts = [
        jax.tree.map(lambda x: np.resize(x, (replicas, *x.shape[1:])), problem.start(seed))
        for seed in seeds
    ]
    times = []
    for _ in range(repeats):
        run = Run(models, schedule, length, seeds, starts=starts)
        run.complete(progress=False)
        if run.stopped == "interrupted":
            raise KeyboardInterrupt
        times.append((run.progress.seconds, run.compile_seconds))
    on_devices = [device.memory_stats() or {} for device in hmcjax.devices()]
    return {
        "seconds": np.median(times, axis=0)[0],
        "compile_seconds": times[0][1],
        "peak_mb": peak_memory_mb(),
        "device_peak_mb": sum(stats.get("peak_bytes_in_use", 0) for stats in on_devices) / 1e6,
        "tables_mb": _megabytes(models),
        "draws_mb": _megabytes(run.progress.history),
    }


def _more_sites(bench: Bench) -> hmcjax.Sites:
    """The generated lattice, with its floor lowered until it has ten times the sites."""
    lattice = partial(hmcjax.diamond, radius_ang=12 if bench.quick else 45)
    every = lattice(min_khz=0.0 if bench.quick else 0.3)
    strength = np.sort(np.maximum(np.abs(every.a_par_khz), every.a_perp_khz))
    return lattice(min_khz=strength[-min(GROWTH * len(bench.sites), strength.size)])


def figures(bench: Bench) -> list[Figure]:
    options = DEFAULT | ({} if bench.quick else {"effort": EFFORT})
    usual = bench.problem(**options)
    longer = simulated_trace(bench.baths[TYPICAL_BATH], 0, points=GROWTH * bench.points)
    larger = {
        "points": lambda: Case(replace(usual, traces=(longer,))),
        "sites": lambda: Case(replace(usual, sites=_more_sites(bench))),
        "steps": lambda: Case(usual, steps=GROWTH),
        "ensembles": lambda: Case(usual, ensembles=GROWTH),
        "defects": lambda: Case(usual, defects=GROWTH),
    }

    def timed(name: str, case: Any, repeats: int) -> dict[str, float]:
        return bench.kept(f"scaling: {name}", lambda: bench.apart(measure, usual, case(), repeats))

    def with_slots(slots: int) -> dict[str, float]:
        if slots == usual.settings.capacity:
            return base
        problem = bench.problem(**options, capacity=slots)
        return timed(f"{slots} slots", partial(Case, problem), bench.repeats)

    def memory(name: str, result: dict[str, float]) -> Figure:
        note = f"tables {result['tables_mb']:.3g} MB, draws {result['draws_mb']:.3g} MB"
        if result["device_peak_mb"]:
            note += f"; {result['device_peak_mb']:.0f} MB on the devices"
        return Figure(f"{name}, peak memory", result["peak_mb"], "MB", note=note)

    base = timed("usual", partial(Case, usual), bench.repeats)
    rows = [Figure("usual, time", base["seconds"], "s"), memory("usual", base)]
    for name, case in larger.items():
        result, label = timed(name, case, 1), f"{GROWTH}× {name}"
        ratio, note = result["seconds"] / base["seconds"], f"{result['seconds']:.3g} s"
        rows += [
            Figure(f"{label}, time", ratio, "×", at_most=GROWTH, note=note),
            memory(label, result),
        ]
    ratio = with_slots(MANY_SLOTS)["seconds"] / with_slots(FEW_SLOTS)["seconds"]
    return [*rows, Figure(f"{MANY_SLOTS} slots against {FEW_SLOTS}", ratio, "×", at_most=1.5)]
