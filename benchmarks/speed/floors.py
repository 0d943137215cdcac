"""A proposal against a numba loop, and a heat-bath step against its bare matrix product.

hmcjax's times are those of whole runs: they include random numbers, acceptance, swaps between
rungs, keeping draws and the host's work between chunks. Each floor uses the same cores or devices.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import hmcjax
from benchmarks.harness import cores
from benchmarks.peers import product_floor
from benchmarks.peers.spin_problem import SpinProblem
from benchmarks.simulations import NOISE
from benchmarks.speed.bench import DEFAULT, PAPER, Bench, Figure, best_of, completed
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.schedule import Schedule
from hmcjax.model.moves.heat_bath import HeatBath


def _filling_devices(problem: Problem) -> Problem:
    """With as many ensembles on each device, so that none idles."""
    devices = len(hmcjax.devices())
    ensembles = devices * math.ceil(problem.length.ensembles / devices)
    return replace(problem, settings=replace(problem.settings, ensembles=ensembles))


def _time_proposals(problem: Problem, repeats: int) -> dict[str, Any]:
    from benchmarks.peers import numba_floor

    problem = _filling_devices(problem)
    ours = best_of(repeats, partial(completed, problem))
    plain = SpinProblem.of(problem.traces[0], problem.sites, NOISE)
    floor = numba_floor.seconds(plain.table(), plain.signal, ours["proposals"], cores(), repeats)
    return ours | {"floor_seconds": floor, "threads": cores(), "spins": numba_floor.SPINS}


def _time_heat_bath(problem: Problem, repeats: int) -> dict[str, Any]:
    problem = _filling_devices(problem)
    blocks = [block for block in problem.schedule.blocks if isinstance(block.move, HeatBath)]
    schedule = Schedule(blocks, problem.schedule.ladder)
    ours = best_of(repeats, partial(completed, problem, schedule=schedule))
    moments = np.asarray(problem.model.response.orbit_moments, jax.dtypes.canonicalize_dtype(float))
    floor = product_floor.seconds(
        moments, ours["replicas"], ours["steps"], hmcjax.devices(), repeats
    )
    return ours | {"floor_seconds": floor, "moments_shape": moments.shape}


def proposal_figures(bench: Bench) -> list[Figure]:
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
        Figure("cost over the floor", ours / floor, "×", at_most=3),
    ]


def heat_bath_figures(bench: Bench) -> list[Figure]:
    timed = bench.kept(
        "heat-bath: step and product",
        partial(bench.apart, _time_heat_bath, bench.problem(**DEFAULT), bench.repeats),
    )
    ours, floor = (1e6 * timed[name] / timed["steps"] for name in ("seconds", "floor_seconds"))
    shape = " × ".join(map(str, (timed["replicas"] // timed["devices"], *timed["moments_shape"])))
    return [
        Figure("a step of all replicas", ours, "µs", note=f"{timed['replicas']} replicas"),
        Figure("its matrix product", floor, "µs", note=f"{shape} on each of {timed['devices']}"),
        Figure("cost over the floor", ours / floor, "×", at_most=1.5),
    ]
