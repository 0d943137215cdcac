"""The default fit against greedy least squares on the same traces, by spins and by time.

benchmarks/least_squares.py has the method. Its time leaves out starting Python, and is that of one
process, while hmcjax's is the whole cold command on every core.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from benchmarks import least_squares, scores
from benchmarks.commands import NV401, NV403, Timed
from benchmarks.harness import data_file
from benchmarks.speed.bench import Bench, Figure

QUICK_POOL, QUICK_POINTS = 200, 64


def _fit(ours: Timed, quick: bool) -> dict[str, Any]:
    trace = ours.posterior.traces[0][: QUICK_POINTS if quick else None]
    measurement = int(trace.pulses[0]), float(trace.field_gauss[0])
    pool = QUICK_POOL if quick else least_squares.POOL
    table, seconds = least_squares.recover(trace.tau_us, trace.signal, *measurement, pool)
    return {"table": table.to_dict("list"), "seconds": seconds}


def _compare(bench: Bench, name: str, ours: Timed, score: Callable[..., Any]) -> list[Figure]:
    theirs = bench.kept(f"peer, least squares: {name}", partial(_fit, ours, bench.quick))
    their_score = score(pd.DataFrame(theirs["table"]))
    return [
        Figure(f"{name}: least squares", theirs["seconds"], "s", note=str(their_score)),
        Figure(f"{name}: hmcjax", ours.seconds, "s", note=str(score(ours.table))),
    ]


def _nv401(table: pd.DataFrame) -> str:
    reported = len(scores.confident(table))
    return f"{scores.nv401_found(table)} of 4 clear found, among {reported}; the rest are unknown"


def figures(bench: Bench) -> list[Figure]:
    rows = []
    for name, case in map(bench.natural, range(bench.natural_baths)):
        score = partial(scores.short_sequence, spins=case.spins)
        rows += _compare(bench, name, bench.commands.simulated(name, case), score)
    for file, score in ((NV401, _nv401), (NV403, scores.nv403)):
        if data_file(file):
            rows += _compare(bench, file, bench.commands.measured(file), score)
    return rows
