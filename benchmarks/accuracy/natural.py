"""The parts of the accuracy benchmark whose traces were simulated by code other than hmcjax's.

Each is fitted with the defaults and no site table. benchmarks/scores.py says what counts as true.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hmcjax
from benchmarks import baths, harness, scores
from benchmarks.accuracy.parts import Part, Row, at_least, at_most, figure, holds, warning_rows
from benchmarks.commands import Timed
from benchmarks.releases import CURRENT
from benchmarks.simulations import natural_sites

CASES = harness.CHECKOUT / "tests" / "cases"
# The spins of spin-half.csv and spin-three-halves.csv. The first is nearly invisible.
LEVELS_SPINS = hmcjax.Bath(
    [213.154, -11.346, 20.569, -36.308, 24.399], [3, 59.21, 41.51, 26.62, 24.81]
)


def _score_row(name: str, score: scores.Score, more: str = "") -> Row:
    lists = (("false", score.false_spins), ("missed", score.missed_spins))
    return figure(name, str(score), "; ".join([*(f"{k} {v}" for k, v in lists if v), more]))


def _fit_baths(
    part: Part, usual: int, make: Callable[..., baths.Case], score: Callable[..., scores.Score]
) -> tuple[list[scores.Score], list[Row]]:
    sites, table = natural_sites()

    def one(seed: int) -> dict[str, Any]:
        case = make(seed, sites=sites)
        trace = hmcjax.Trace(
            case.tau_us, case.signal, pulses=case.pulses, field_gauss=case.field_gauss
        )
        posterior = part.fit(trace, None, seed=seed)
        posterior.save(part.folder(f"{table}-{seed}"), overwrite=True, report=False)
        run = posterior.statistics
        told = f"{run.stopped} in {run.seconds:.3g} s, with {len(posterior.warnings)} warning(s)"
        return {"score": score(posterior.spins(), case), "run": told}

    results = [part.result(f"{table} bath {seed}", one, seed) for seed in part.numbers(usual)]
    each = [scores.Score(*result["score"]) for result in results]
    return each, [_score_row(f"bath {n}", each[n], r["run"]) for n, r in enumerate(results)]


def _share(name: str, count: int, of: int, target: float) -> Row:
    return at_least(f"{name} ({count} of {of})", count / of if of else np.nan, target)


def _short_baths(part: Part, with_strong: bool, true: float, found: float) -> list[Row]:
    make = partial(baths.strong_spin, strong=with_strong)
    each, rows = _fit_baths(part, 6, make, lambda t, case: scores.short_sequence(t, case.spins))
    total = scores.total(each)
    return [
        *rows,
        _share("confident spins that are true", total.true, total.true + total.false, true),
        _share("clear spins found", total.found, total.clear, found),
    ]


def strong(part: Part) -> list[Row]:
    """Simulated: natural baths with a spin over 300 kHz; 32 pulses, 500 τ, noise 0.02."""
    return _short_baths(part, True, true=0.95, found=0.85)


def ordinary(part: Part) -> list[Row]:
    """Simulated: natural baths with no spin over 250 kHz; 32 pulses, 500 τ, noise 0.02. The
    targets are what 0.1.0 reached on other baths of this kind."""
    return _short_baths(part, False, true=1, found=0.95)


def coupled(part: Part) -> list[Row]:
    """Simulated: natural baths whose nuclei are coupled; 192 pulses, 2,000 τ from 10 to 20 µs,
    noise 0.025. Only outer spins count: those 6.8 kHz or more from the Larmor frequency."""
    each, rows = _fit_baths(part, 2, baths.coupled, scores.long_sequence)
    total = scores.total(each)
    return [
        *rows,
        _share("clear outer spins found", total.found, total.clear, 0.9),
        at_most("false outer spins in the worst bath", max(score.false for score in each), 1),
    ]


def cases(part: Part) -> list[Row]:
    """Simulated: five spins under the levels (−½, ½) and (½, 3/2), with 16 pulses, and three
    natural baths with a strong spin, with 32. Under (−½, ½) a row is true if its interval holds a
    true |A∥|."""

    def fit(name: str, pulses: int, gauss: float, levels: str | None = None) -> Timed:
        words = ["fit", CASES / f"{name}.csv", "--pulses", pulses, "--field", gauss]
        if levels:
            return part.commands.run(CURRENT, f"{name}-with-levels", *words, f"--levels={levels}")
        return part.commands.run(CURRENT, name, *words)

    def judged(name: str, score: scores.Score, every: bool = True) -> list[Row]:
        rows = [_score_row(name, score), at_most(f"{name}: false", score.false, 0)]
        return (
            [*rows, at_least(f"{name}: clear found", score.found, score.clear)] if every else rows
        )

    half = fit("spin-half", 16, 403, "-0.5,0.5")
    told, untold = (fit("spin-three-halves", 16, 403, levels) for levels in ("0.5,1.5", None))
    named = any("levels" in warning for warning in untold.posterior.warnings)
    assumed = [line for line in repr(half.posterior).splitlines() if line.startswith("Assumed")]
    rows = [
        *judged("spin-half", scores.unsigned(half.table, LEVELS_SPINS), every=False),
        holds("spin-half: A∥ has no sign", (half.table["a_par_low_khz"] >= 0).all()),
        holds("spin-half: the result states its levels", "1/2" in "".join(assumed)),
        *judged("spin-three-halves", scores.short_sequence(told.table, LEVELS_SPINS)),
        holds("spin-three-halves without --levels: a warning names the levels", named),
    ]
    for name in part.cases(["strong-1", "strong-2", "strong-3"]):
        timed, truth = fit(name, 32, baths.FIELD_GAUSS), pd.read_csv(CASES / f"{name}-truth.csv")
        rows += judged(name, scores.short_sequence(timed.table, truth))
        rows += warning_rows(name, timed.posterior)
    return rows
