"""The paper's run, against the same algorithm in NumPy.

Both make the same number of proposals, from empty baths, with every rung taking every step. NumPy's
ensembles are shared among as many processes as there are cores. Its time is that of sampling
alone, even beside hmcjax's whole command, which also starts Python, compiles and writes a report.
"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import cores
from benchmarks.peers import paper_numpy
from benchmarks.peers.spin_problem import PAPER_VARIANCE, SpinProblem
from benchmarks.speed.bench import PAPER, Bench, Figure, best_of, completed
from benchmarks.speed.commands import cold_fit
from hmcjax.fitting.problem import Problem


def _time_preset(problem: Problem, repeats: int) -> dict[str, Any]:
    return best_of(repeats, partial(completed, problem))


def _time_numpy(bench: Bench, ours: dict[str, Any], tabulated: bool, cycles: int) -> dict[str, Any]:
    problem = SpinProblem.of(bench.trace(), bench.sites, PAPER_VARIANCE**0.5)
    shares = np.array_split(range(ours["ensembles"]), min(cores(), ours["ensembles"]))
    sample = partial(paper_numpy.sample, problem, cycles=cycles, tabulated=tabulated, decay=True)
    parts = bench.together([partial(sample, seed=s[0], ensembles=s.size) for s in shares])
    return {
        "seconds": max(part.seconds[-1] for part in parts),
        "proposals": sum(part.proposals for part in parts),
        "processes": len(parts),
    }


def _numpy_figure(bench: Bench, ours: dict[str, Any], tabulated: bool) -> Figure:
    name = "NumPy with a table" if tabulated else "NumPy, closed form"
    # The first cycles hold the fewest spins and are the cheapest, so scaling up favours NumPy.
    cycles = max(1, round(ours["sweeps"] * (1 if tabulated else bench.numpy_fraction)))
    timed = bench.kept(
        f"peer, paper: {name}, {cycles} cycles",
        partial(_time_numpy, bench, ours, tabulated, cycles),
    )
    share = timed["proposals"] / ours["proposals"]
    note = f"{timed['processes']} processes"
    note += "" if share == 1 else f"; SCALED from the first {share:.0%} of the proposals"
    return Figure(name, timed["seconds"] / share, "s", note=note)


def compiled_figures(bench: Bench) -> list[Figure]:
    problem = bench.problem(**PAPER)
    ours = bench.kept("paper: preset", partial(bench.apart, _time_preset, problem, bench.repeats))
    closed, table = (_numpy_figure(bench, ours, tabulated) for tabulated in (False, True))
    work = f"{ours['proposals']:,} proposals on {ours['devices']} devices"
    return [
        Figure("hmcjax, compiled", ours["seconds"], "s", note=work),
        Figure("hmcjax, compilation", ours["compile_seconds"], "s"),
        closed,
        table,
        Figure("speed-up, compiled", closed.value / ours["seconds"], "×", 150, note=closed.note),
        Figure("speed-up over NumPy with a table", table.value / ours["seconds"], "×"),
    ]


def figures(bench: Bench) -> list[Figure]:
    compiled = compiled_figures(bench)
    closed = compiled[2]
    cold = bench.kept("paper: command", partial(cold_fit, bench, "--preset", "paper"))
    return [
        *compiled,
        Figure("hmcjax fit --preset paper, cold", cold["seconds"], "s"),
        Figure(
            "speed-up, whole command", closed.value / cold["seconds"], "×", 15, note=closed.note
        ),
    ]
