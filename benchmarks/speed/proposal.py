"""A proposal of the paper preset against a numba loop.

hmcjax's times are those of whole runs: they include random numbers, acceptance, swaps between
rungs, keeping draws and the host's work between chunks. The floor uses as many cores. A shared
machine's speed drifts, so the two take turns, and the pair with the median ratio is reported.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import hmcjax
from benchmarks.harness import cores
from benchmarks.peers.spin_problem import SpinProblem
from benchmarks.simulations import NOISE
from benchmarks.speed.bench import PAPER, Bench, Figure, best_of, completed
from hmcjax.fitting.problem import Problem

_PAIRS_FOR_A_REPEAT = 5


def _filling_devices(problem: Problem) -> Problem:
    """With as many ensembles on each device, so that none idles."""
    devices = len(hmcjax.devices())
    ensembles = devices * math.ceil(problem.length.ensembles / devices)
    return replace(problem, settings=replace(problem.settings, ensembles=ensembles))


def _time_proposals(problem: Problem, repeats: int) -> dict[str, Any]:
    from benchmarks.peers import numba_floor

    problem = _filling_devices(problem)
    plain = SpinProblem.of(problem.traces[0], problem.sites, NOISE)
    floor = partial(numba_floor.seconds, plain.table(), plain.signal, threads=cores(), repeats=1)
    pairs = []
    for _ in range(_PAIRS_FOR_A_REPEAT * repeats):
        ours = best_of(1, partial(completed, problem))
        pairs.append(ours | {"floor_seconds": floor(ours["proposals"])})
    pairs.sort(key=lambda pair: pair["seconds"] / pair["floor_seconds"])
    return pairs[len(pairs) // 2] | {"threads": cores(), "spins": numba_floor.SPINS}


def figures(bench: Bench) -> list[Figure]:
    timed = bench.kept(
        "proposal: paper preset and numba",
        partial(bench.apart, _time_proposals, bench.problem(**PAPER), bench.repeats),
    )
    ours, floor = (1e6 * timed[name] / timed["proposals"] for name in ("seconds", "floor_seconds"))
    work = f"{timed['proposals']:,} proposals on {timed['devices']} devices"
    loop = f"as many evaluations of {timed['spins']} spins, on {timed['threads']} threads"
    return [
        Figure("a proposal of the paper preset", ours, "µs", note=work),
        Figure("an evaluation in numba", floor, "µs", note=loop),
        Figure("cost over the floor", ours / floor, "×", at_most=1.5),
    ]
