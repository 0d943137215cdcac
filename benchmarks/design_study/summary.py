"""From the fits of all baths to rates, and to the lab time that the design saves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.design_study.cases import DESIGN, Result

STUCK_LOG_LIKELIHOOD = 25.0  # below the truth's: a posterior's draws lie within about 10


def _found(results: Sequence[Result]) -> np.ndarray:
    return np.array([np.sum(result["rates"]) for result in results])


def _ratio(found: np.ndarray, spins: np.ndarray) -> tuple[float, float | None]:
    """Each spin counts the same, and the standard error is that between baths."""
    ratio, baths = found.sum() / spins.sum(), len(found)
    if baths == 1:
        return ratio, None
    return ratio, math.sqrt(np.sum((found - ratio * spins) ** 2) / (1 - 1 / baths)) / spins.sum()


def pooled(results: Sequence[Result], designed: Sequence[Result] | None = None) -> dict[str, Any]:
    """One arm over all baths. The lead of `designed` is paired, as the arms share their baths."""
    spins = np.array([len(result["rates"]) for result in results])
    rate, error = _ratio(_found(results), spins)
    lead = _ratio(_found(designed) - _found(results), spins) if designed else (None, None)
    return {
        "rate": rate,
        "error": error,
        "rate_within_1_khz": np.concatenate([r["rates_within_1_khz"] for r in results]).mean(),
        "design_leads_by": lead[0],
        "lead_error": lead[1],
        "spins": int(spins.sum()),
        "added_hours": float(np.mean([result.get("hours", 0) for result in results])),
        "stuck_fits": sum(max(r["below_truth"]) > STUCK_LOG_LIKELIHOOD for r in results),
    }


def time_saved(cuts: Sequence[int], design_rates: Sequence[float], rate: float) -> str | None:
    """By what factor the design's lab time can shrink from `cuts[0]` before it falls to `rate`."""
    if design_rates[0] < rate:
        return "none"
    for at in range(1, len(cuts)):
        if design_rates[at] < rate:
            part = (design_rates[at - 1] - rate) / (design_rates[at - 1] - design_rates[at])
            return f"{cuts[at - 1] * (cuts[at] / cuts[at - 1]) ** part / cuts[0]:.1f}×"
    return f"over {cuts[-1] / cuts[0]:g}×" if len(cuts) > 1 else None


def by_cut(baths: Sequence[dict[int, dict[str, Result]]]) -> dict[int, dict[str, Any]]:
    """Each arm at each cut in lab time, and for a rival, how the design compares."""
    cuts, table = list(baths[0]), {}
    rivals = [name for name in baths[0][1] if name != DESIGN]
    for cut in cuts:
        results = {name: [bath[cut][name] for bath in baths] for name in (*rivals, DESIGN)}
        table[cut] = {name: pooled(results[name], results[DESIGN]) for name in rivals}
        table[cut][DESIGN] = pooled(results[DESIGN])
    rates = [table[cut][DESIGN]["rate"] for cut in cuts]
    for at, cut in enumerate(cuts):
        for name in rivals:
            arm = table[cut][name]
            # Where both have found all there is, the rates say nothing about time.
            tied = abs(arm["design_leads_by"]) <= 2 * (arm["lead_error"] or 0)
            arm["design_saves"] = (
                "a tie" if tied else time_saved(cuts[at:], rates[at:], arm["rate"])
            )
    return table


def timing(firsts: Sequence[Result]) -> dict[str, float]:
    design, fit = np.transpose([[r["design_seconds"], r["fit_seconds"]] for r in firsts])
    return {
        "design_seconds": np.median(design),
        "fit_seconds": np.median(fit),
        "largest_design_to_fit": np.max(design / fit),
    }
