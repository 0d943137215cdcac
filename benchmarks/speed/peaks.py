"""examples/peaks.py against Eryn, by effective samples a second.

hmcjax runs as in the example. Eryn runs one sampler on each core for a fixed time, of which the
first fifth is warm-up, and each cold walker counts as a chain. Both times include warm-up. The
probability of the most likely k shows whether they sample the same posterior.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import cores
from benchmarks.speed.answer import mixing
from benchmarks.speed.bench import Bench, Figure
from hmcjax import FitWarning, mcmc

ERYN_SECONDS = 30.0
QUICK_LENGTH = {"ensembles": 2, "warmup": 10, "draws": 10, "thin": 1}


def _summary(k: np.ndarray, log_likelihood: np.ndarray, seconds: float) -> dict[str, Any]:
    return {
        "seconds": seconds,
        "k_probabilities": np.bincount(k.ravel()) / k.size,
        "k": mixing(k, seconds),
        "log-likelihood": mixing(log_likelihood, seconds),
    }


def _time_example(quick: bool) -> dict[str, Any]:
    from examples.peaks import model

    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = mcmc.sample(model, seed=0, progress=False, **(QUICK_LENGTH if quick else {}))
    statistics = result.statistics
    summary = _summary(result.draws["k"], result.draws["log_likelihood"], statistics.seconds)
    return summary | {"compile_seconds": statistics.compile_seconds}


def _example_data() -> tuple[np.ndarray, np.ndarray, list, int]:
    from examples.peaks import frequency, lines, model, spectrum

    return frequency, spectrum, lines, model.prior.capacity


def time_eryn(bench: Bench) -> dict[str, Any]:
    from benchmarks.peers.eryn_samplers import peaks_on_every_core

    example, seconds = bench.apart(_example_data), 0.3 if bench.quick else ERYN_SECONDS
    return _summary(*peaks_on_every_core(bench.together, cores(), example, seconds))


def figures(bench: Bench) -> list[Figure]:
    ours = bench.kept("peaks: hmcjax", partial(bench.apart, _time_example, bench.quick))
    theirs = bench.kept("peer, peaks: Eryn", partial(time_eryn, bench))
    mode = int(np.argmax(ours["k_probabilities"]))
    rows = [Figure("hmcjax, compilation", ours["compile_seconds"], "s")]
    for name, timed in (("hmcjax", ours), ("Eryn", theirs)):
        probability = dict(enumerate(timed["k_probabilities"])).get(mode, 0.0)
        rows.append(
            Figure(f"{name}, P(k = {mode})", probability, note=f"in {timed['seconds']:.3g} s")
        )
        for of in ("k", "log-likelihood"):
            note = f"R-hat {timed[of]['r_hat']:.3g}"
            rows.append(
                Figure(f"{name}, ESS of {of}", timed[of]["ess_per_second"], "/s", note=note)
            )
    for of in ("k", "log-likelihood"):
        ratio = ours[of]["ess_per_second"] / theirs[of]["ess_per_second"]
        rows.append(Figure(f"speed-up in ESS of {of}", ratio, "×"))
    return rows
