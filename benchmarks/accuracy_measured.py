"""The parts of the accuracy benchmark that fit published traces. Known spins only score them."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from benchmarks.accuracy_parts import (
    QUICK_SETTINGS,
    ZETAS,
    Part,
    at_least,
    at_most,
    figure,
    print_figures,
    print_wasserstein_verdict,
    published,
)
from hmcjax.analysis.metrics import detection_rates
from hmcjax.analysis.reference import compare, published_spins

SITES, NV401, NV403, XY4 = "nv-2.txt", "nv401G-n32.csv", "nv403G-n256.csv", "nv332G-xy4-counts.csv"
MEASUREMENTS = {NV401: (32, 401.0), NV403: (256, 403.38), XY4: (4, 332.0)}  # pulses and gauss
# An independent least-squares fit of the 401 G trace found these spins, and left this residual.
CLEAR_SPINS = hmcjax.Bath([78, 40, 32, -23], [29, 22, 46, 24])
INDEPENDENT_RMS = 0.036

# A child's peak memory starts from its parent's, so a small process stands between the two.
_WATCHER = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _run_command(part: Part, file: str, folder: Path, *options: Any) -> dict[str, float]:
    """`hmcjax fit` as a user runs it, with start-up, compilation and the report counted."""
    pulses, field = MEASUREMENTS[file]
    words = ["fit", published(file), "--pulses", pulses, "--field", field, *options]
    words += ["--sites", published(SITES), "--out", folder, "--overwrite"]
    if part.quick:
        words += [f"--{name}={value}" for name, value in QUICK_SETTINGS.items()]
    else:
        words.append("--no-cache")
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "hmcjax", *map(str, words)]
    began = time.perf_counter()
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    peak_bytes = int(done.stdout) * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": time.perf_counter() - began, "peak_gb": peak_bytes / 1e9}


def _command_fit(
    part: Part, file: str, seed: int, *options: str
) -> tuple[hmcjax.Posterior, dict[str, float]]:
    folder, key = part.folder(f"seed-{seed}"), f"seed {seed}, timed"
    if not (folder / "posterior.nc").exists():
        part.store.forget(f"{part.name}/{key}")
    cost = part.result(key, _run_command, part, file, folder, "--seed", seed, *options)
    return hmcjax.load(folder), cost


def _saved_fit(part: Part, label: str, file: str, step: int, **settings: Any) -> hmcjax.Posterior:
    pulses, field = MEASUREMENTS[file]
    trace = hmcjax.read_trace(published(file), pulses=pulses, field_gauss=field)[::step]
    posterior = part.fit(trace, hmcjax.read_sites(published(SITES)), **settings)
    posterior.save(part.folder(label), overwrite=True)
    return posterior


def _clear_spins(posterior: hmcjax.Posterior) -> dict[str, Any]:
    probability = detection_rates(posterior, CLEAR_SPINS, (2.0, 7.0))
    return {"probability": probability, "rms": posterior.residual_rms()[0]}


def _mapped_spins(posterior: hmcjax.Posterior) -> dict[str, Any]:
    comparison = compare(posterior, published_spins())
    rms = posterior.residual_rms()[0]
    return {"found": comparison.count, "chance": max(comparison.chance), "rms": rms}


def _print_warnings(label: str, posterior: hmcjax.Posterior) -> None:
    for warning in posterior.warnings:
        print(f"\nWarning ({label}): {warning}")


def nv401(part: Part) -> None:
    """Measured: 32 pulses at 401 G. Each clear spin should be held within 2 kHz in A∥ and 7 kHz
    in A⊥. The first is on no site of the table."""
    posterior, cost = _command_fit(part, NV401, 0)
    result = _clear_spins(posterior)
    spins = zip(CLEAR_SPINS.a_par_khz, CLEAR_SPINS.a_perp_khz, result["probability"], strict=True)
    print_figures(
        [
            *(at_least(f"probability of ({a:g}, {b:g}) kHz", p, 0.9) for a, b, p in spins),
            at_most("RMS residual", result["rms"], 0.034),
            figure("seconds", cost["seconds"], "about 90"),
            at_most("peak memory (GB)", cost["peak_gb"], 2),
        ]
    )
    _print_warnings("seed 0", posterior)


def nv403(part: Part) -> None:
    """Measured: 256 pulses at 403.38 G, scored against the 27 fully measured spins. The chance
    level is the highest count with their frequencies moved by ±1 and ±2 kHz."""
    fits, rows = [_command_fit(part, NV403, seed) for seed in part.cases(range(3))], []
    for seed, (posterior, cost) in enumerate(fits):
        result = _mapped_spins(posterior)
        rows += [
            at_least(f"seed {seed}: found of 27", result["found"], 21),
            at_most(f"seed {seed}: chance level", result["chance"], 9),
            at_most(f"seed {seed}: RMS residual", result["rms"], 0.058),
            figure(f"seed {seed}: seconds", cost["seconds"], "about 300"),
            at_most(f"seed {seed}: peak memory (GB)", cost["peak_gb"], 4),
        ]
    print_figures(rows)
    for seed, (posterior, _) in enumerate(fits):
        _print_warnings(f"seed {seed}", posterior)


def nv403_held_out(part: Part) -> None:
    """Measured: the 256-pulse trace refitted without its longest fifth of τ, which the refit then
    predicts. The trivial predictor is the mean of the fitted points."""

    def one() -> dict[str, Any]:
        posterior, _ = _command_fit(replace(part, name="nv403"), NV403, 0)
        return hmcjax.hold_out(posterior, 0.2, points="longest").iloc[0].to_dict()

    result = part.result("longest fifth", one)
    trivial = f"trivial: {result['log_density_trivial']:.3g}"
    print_figures(
        [
            figure("RMS at the held-out τ", result["rms"], f"trivial: {result['rms_trivial']:.3g}"),
            figure("RMS at the fitted τ", result["rms_fitted"]),
            figure("share inside the 95% predictive band", result["coverage"], "about 0.95"),
            figure("log predictive density of a point", result["log_density"], trivial),
        ]
    )


def nv403_sparse(part: Part) -> None:
    """Measured: every 5th and every 10th point of the 256-pulse trace."""

    def one(step: int) -> dict[str, Any]:
        return _mapped_spins(_saved_fit(part, f"every-{step}", NV403, step))

    rows = []
    for step, target in part.cases(((5, 16), (10, 12))):
        result = part.result(f"every {step}", one, step)
        rows += [
            at_least(f"every {step}th point: found of 27", result["found"], target),
            figure(f"every {step}th point: chance level", result["chance"]),
            figure(f"every {step}th point: RMS residual", result["rms"]),
        ]
    print_figures(rows)


def nv401_wasserstein(part: Part) -> None:
    """Measured: the 401 G trace at each weight ζ of the Wasserstein term. At ζ = 1 nothing measures
    the noise, so all fits state 0.036, the residual of an independent least-squares fit."""
    effort = part.arguments.effort

    def one(zeta: float) -> dict[str, Any]:
        settings = {"wasserstein": zeta, "noise": INDEPENDENT_RMS, "effort": effort}
        posterior = _saved_fit(part, f"zeta-{zeta:g}", NV401, 1, **settings)
        return _clear_spins(posterior) | {"mode": int(posterior.k_probabilities().idxmax())}

    rows, sweep = [], {}
    for zeta in part.cases(ZETAS, 2):
        result = part.result(f"ζ {zeta:g}/effort {effort:g}", one, zeta)
        sweep[zeta] = sum(share >= 0.9 for share in result["probability"]), result["rms"]
        rows.append((zeta, *sweep[zeta], min(result["probability"]), result["mode"]))
    harness.print_table(("ζ", "clear spins of 4", "RMS", "lowest probability", "mode of k"), rows)
    print_wasserstein_verdict(f"401 G trace, effort {effort:g}", sweep)


def xy4(part: Part) -> None:
    """Measured: 4 pulses at 332 G, fitted from the file's raw contrast. Its spins are not known."""
    posterior, _ = _command_fit(part, XY4, 0, "--signal-column", "contrast")
    top = np.median(posterior.draws["offset"] + posterior.draws["amplitude"])
    print_figures(
        [
            figure("RMS residual", posterior.residual_rms()[0], "Poisson error: 0.007"),
            figure("RMS about the trace's mean", posterior.traces[0].signal.std()),
            figure("contrast at full coherence", top, "about -0.23"),
            figure("spins with probability ≥ 0.9", len(posterior.spins(0.9))),
            figure("spins with probability ≥ 0.5", len(posterior.spins(0.5))),
        ]
    )
    _print_warnings("seed 0", posterior)
