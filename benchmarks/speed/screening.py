"""`hmcjax screen` of natural baths with the default model, against cold fits of the first few.

A screening saves every defect's result and report, as by default. It compiles once, so its cost
for each defect only falls with more defects: give --defects 100 for that figure.
"""

import numpy as np
import pandas as pd

from benchmarks import scores
from benchmarks.speed.bench import Bench, Figure


def figures(bench: Bench) -> list[Figure]:
    names, cases = zip(*map(bench.natural, range(bench.defects)), strict=True)
    few = min(bench.natural_baths, bench.defects)
    fits = [bench.commands.simulated(*bath) for bath in zip(names[:few], cases, strict=False)]
    timed = bench.commands.screening(f"screening-to-{names[-1]}", list(cases))
    tables = [pd.read_csv(folder / "spins.csv") for folder in timed.screened()]

    each, single = timed.seconds / len(cases), np.mean([fit.seconds for fit in fits])
    differing = sum(
        len(scores.unmatched(table, fit.table, 0.5)) + len(scores.unmatched(fit.table, table, 0.5))
        for table, fit in zip(tables, fits, strict=False)
    )
    score = scores.total(map(scores.short_sequence, tables, (case.spins for case in cases)))
    compared = f"confident in one and below 0.5 in the other, on {few} defects"
    return [
        Figure("one cold fit", single, "s", note=f"the mean of {few}"),
        Figure("a screened defect", each, "s", note=f"{len(cases)} defects, cold"),
        Figure("a screened defect against one fit", each / single, "×", at_most=0.25),
        Figure("spins that differ from a fit's", differing, at_most=0, note=compared),
        Figure("false spins in the screening", score.false, note=str(score)),
        Figure("peak memory", timed.peak_gb, "GB", at_most=4),
    ]
