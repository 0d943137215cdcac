"""From a posterior to a small record of how well it did, and from records to a summary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import hmcjax
from benchmarks.simulations import STRONG_KHZ
from hmcjax.analysis.metrics import BAND_EDGES_KHZ, Score, detection_rates, score

GROUPINGS = {"bands": BAND_EDGES_KHZ, "weak_and_strong": (0.0, STRONG_KHZ, math.inf)}
METRICS = ("detection_rate", "k_discrepancy", "false_absence_rate", "precision", "baseline")
SITE_TOLERANCE_KHZ, COUPLING_TOLERANCE_KHZ = 0.1, 1.0
VISIBLE_A_PERP_KHZ = 5.0
FOUND_RATE = 0.5


def _decay_quantiles(posterior: hmcjax.Posterior) -> np.ndarray:
    """5%, 50% and 95% of the λ in exp(−τ/λ) that would lose as much by the longest τ."""
    longest_us, draws = posterior.traces[0].tau_us.max(), posterior.draws
    loss = (longest_us / draws["decay_us"]) ** draws["stretch"]
    return longest_us / np.quantile(loss, [0.95, 0.5, 0.05])


def record(
    posterior: hmcjax.Posterior, bath: hmcjax.Bath, decay_us: float = math.inf
) -> dict[str, Any]:
    """A sampler that is pinned to the table is scored on finding each spin's site, within 0.1 kHz.
    A relaxed one is scored on the spin's own couplings, within 1 kHz.
    """
    truth, tolerance, sites = bath, COUPLING_TOLERANCE_KHZ, posterior.sites
    if posterior.settings["couplings"] == "table":
        truth = hmcjax.Bath(sites.a_par_khz[bath.site], sites.a_perp_khz[bath.site])
        tolerance = SITE_TOLERANCE_KHZ
    clear = (bath.magnitude_khz >= STRONG_KHZ) & (bath.a_perp_khz > VISIBLE_A_PERP_KHZ)
    decay = {"decay_ratio": _decay_quantiles(posterior) / decay_us} if decay_us < math.inf else {}
    return decay | {
        "tallies": {
            name: score(posterior, truth, tolerance_khz=tolerance, edges_khz=edges).tallies
            for name, edges in GROUPINGS.items()
        },
        "clear_rates": detection_rates(posterior, bath, COUPLING_TOLERANCE_KHZ)[clear],
        "rms_by_ensemble": posterior.draws["rms_residual"].mean(axis=(1, 2)),
    }


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _mean(values: np.ndarray) -> float | None:
    return float(np.mean(values)) if values.size else None


def _by_band(records: Sequence[dict[str, Any]], grouping: str) -> dict[str, dict[str, Any]]:
    parts = [each["tallies"][grouping] for each in records]
    tallies = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    pooled = Score(GROUPINGS[grouping], *np.empty((3, 0)), tallies)
    right = np.sum(tallies["k_discrepancy"][..., 0] == 0, axis=0)
    return {
        band: {"spins": int(pooled.spins[index]), "baths_with_right_k": int(right[index])}
        | {name: _number(getattr(pooled, name)[index]) for name in METRICS}
        for index, band in enumerate(pooled.bands)
    }


def _decay(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Over the baths: the median of each quantile, and how many 90% intervals hold the truth."""
    if "decay_ratio" not in records[0]:
        return {}
    ratios = np.array([each["decay_ratio"] for each in records])
    covered = np.mean((ratios[:, 0] <= 1) & (ratios[:, 2] >= 1))
    return {"decay_ratio": np.median(ratios, axis=0), "decay_covered": covered}


def summary(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Each spin counts the same. "Clear" spins are those from 25 kHz with A⊥ over 5 kHz: one is
    found if half of the draws hold it within 1 kHz of its own, perturbed, couplings.
    """
    clear = np.concatenate([each["clear_rates"] for each in records])
    rms = np.array([each["rms_by_ensemble"] for each in records])
    return {
        "baths": len(records),
        **{grouping: _by_band(records, grouping) for grouping in GROUPINGS},
        "clear_spins": clear.size,
        "clear_detection_rate": _mean(clear),
        "clear_found": _mean(clear >= FOUND_RATE),
        "rms_residual": rms.mean(),
        "rms_spread_between_ensembles": rms.std(axis=1).mean(),
        **_decay(records),
    }
