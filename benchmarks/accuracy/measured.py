"""The parts of the accuracy benchmark that fit published traces. Known spins only score them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import hmcjax
from benchmarks import harness, scores
from benchmarks.accuracy.parts import (
    QUICK_SETTINGS,
    ZETAS,
    Part,
    Row,
    at_least,
    at_most,
    figure,
    print_wasserstein_verdict,
    warning_rows,
)
from benchmarks.commands import MEASUREMENTS, NV401, NV403, XY4
from benchmarks.harness import published
from hmcjax.analysis.metrics import detection_rates

CLEAR_SPINS = hmcjax.Bath(*np.transpose(scores.NV401_CLEAR_KHZ))
INDEPENDENT_RMS = 0.036  # the residual of the least-squares fit that found them
ECHOES, ECHOES_GAUSS, ECHOES_DEFECTS = "nv50G-echoes.csv", 49.68, 48


def _saved_fit(part: Part, label: str, file: str, step: int, **settings: Any) -> hmcjax.Posterior:
    pulses, field = MEASUREMENTS[file]
    trace = hmcjax.read_trace(published(file), pulses=pulses, field_gauss=field)[::step]
    posterior = part.fit(trace, None, **settings)
    posterior.save(part.folder(label), overwrite=True)
    return posterior


def nv401(part: Part) -> list[Row]:
    """Measured: 32 pulses at 401 G. Each clear spin should be held within 2 kHz in A∥ and 7 kHz
    in A⊥. The first is on no site of the DFT table."""
    fit = part.commands.measured(NV401)
    rates = detection_rates(fit.posterior, CLEAR_SPINS, (2.0, 7.0))
    spins = zip(scores.NV401_CLEAR_KHZ, rates, strict=True)
    return [
        *(at_least(f"probability of {spin} kHz", rate, 0.9) for spin, rate in spins),
        at_least("clear spins that are confident rows", scores.nv401_found(fit.table), 4),
        figure("confident rows", len(scores.confident(fit.table)), "the others' truth is unknown"),
        at_most("RMS residual", fit.posterior.residual_rms()[0], 0.034),
        *warning_rows("seed 0", fit.posterior),
    ]


def nv403(part: Part) -> list[Row]:
    """Measured: 256 pulses at 403.38 G. Confident outer rows are paired one to one with the spins
    that were mapped by other means, of which 19 are outer and visible."""
    rows = []
    for seed in part.numbers(3):
        fit, name = part.commands.measured(NV403, seed=seed), f"seed {seed}"
        score = scores.nv403(fit.table)
        splittings = ", ".join(f"{k} {hz:.0f}" for k, hz in (score.splittings_hz or {}).items())
        rows += [
            at_least(f"{name}: outer spins found of {score.clear}", score.found, 18),
            at_most(f"{name}: false outer spins", score.false, 1),
            figure(f"{name}: which", "", f"false {score.false_spins}; missed {score.missed_spins}"),
            at_least(f"{name}: splittings within 60 Hz of 476", scores.right_splittings(score), 3),
            figure(f"{name}: splittings (Hz)", "", splittings),
            figure(f"{name}: RMS residual", fit.posterior.residual_rms()[0], "noise: 0.028"),
            *warning_rows(name, fit.posterior),
        ]
    return rows


def nv403_held_out(part: Part) -> list[Row]:
    """Measured: the 256-pulse trace refitted without its longest fifth of τ, which the refit then
    predicts. The target was set for τ from 20 to 37 µs, which these stand in for. The trivial
    predictor is the mean of the fitted points."""

    def one() -> dict[str, Any]:
        posterior = part.commands.measured(NV403).posterior
        return hmcjax.hold_out(posterior, 0.2, points="longest").iloc[0].to_dict()

    result = part.result("longest fifth", one)
    trivial = f"trivial: {result['log_density_trivial']:.3g}"
    return [
        at_most("RMS at the held-out τ", result["rms"], 0.068),
        figure("RMS of the trivial predictor", result["rms_trivial"]),
        figure("RMS at the fitted τ", result["rms_fitted"]),
        figure("share inside the 95% predictive band", result["coverage"], "about 0.95"),
        figure("log predictive density of a point", result["log_density"], trivial),
    ]


def nv403_sparse(part: Part) -> list[Row]:
    """Measured: every 5th and every 10th point of the 256-pulse trace, scored like the whole."""

    def one(step: int) -> str:
        return str(scores.nv403(_saved_fit(part, f"every-{step}", NV403, step).spins()))

    return [
        figure(f"every {step}th point", part.result(f"every {step}", one, step))
        for step in part.cases((5, 10))
    ]


def _echo(name: str, rows: pd.DataFrame) -> hmcjax.Trace:
    settings = {"noise": rows["noise"], "tilt_deg": rows["tilt_deg"], "name": name}
    return hmcjax.Trace(
        rows["total_time_us"] / 2, rows["signal"], pulses=1, field_gauss=ECHOES_GAUSS, **settings
    )


def echoes(part: Part) -> list[Row]:
    """Measured: Hahn echoes of NV centres in a tilted field of 49.68 G, screened with every 4th
    point held out. A defect's χ² is the mean over its held-out points, by the file's error bars.
    The spins are not known."""
    defects = pd.read_csv(published(ECHOES)).groupby("defect", sort=False)
    traces = [_echo(*defect) for defect in defects][: len(part.numbers(ECHOES_DEFECTS))]
    held = [np.arange(len(trace)) % 4 == 2 for trace in traces]
    fitted = [trace[~out] for trace, out in zip(traces, held, strict=True)]

    def screened() -> dict[str, list[float]]:
        folder, settings = part.folder("screening"), QUICK_SETTINGS if part.quick else {}
        with warnings.catch_warnings(action="ignore", category=hmcjax.FitWarning):
            ranking = hmcjax.screen(fitted, out=folder, overwrite=True, report=False, **settings)
        saved, results = ranking.set_index("defect")["folder"], []
        for trace, out in zip(traces, held, strict=True):
            posterior, unseen = hmcjax.load(folder / saved[trace.name]), trace[out]
            guesses = posterior.predict(unseen.tau_us), trace.signal[~out].mean()
            chi_squared = [np.mean(((unseen.signal - g) / unseen.noise) ** 2) for g in guesses]
            results.append([*chi_squared, len(posterior.spins(scores.CONFIDENT))])
        return dict(zip(("fit", "constant", "confident"), np.transpose(results), strict=True))

    result = part.result(f"{len(traces)} defects", screened)
    worse = int(np.sum(np.greater(result["fit"], result["constant"])))
    return [
        at_most(
            f"median χ² of a held-out point, {len(traces)} defects", np.median(result["fit"]), 1.6
        ),
        figure("the same for a constant", np.median(result["constant"])),
        figure("defects predicted worse than by a constant", worse),
        figure("confident spins for each defect", np.mean(result["confident"])),
    ]


def nv401_wasserstein(part: Part) -> None:
    """Measured: the 401 G trace at each weight ζ of the Wasserstein term. At ζ = 1 nothing measures
    the noise, so all fits state 0.036, the residual of an independent least-squares fit."""
    effort = part.arguments.effort

    def one(zeta: float) -> dict[str, Any]:
        settings = {"wasserstein": zeta, "noise": INDEPENDENT_RMS, "effort": effort}
        posterior = _saved_fit(part, f"zeta-{zeta:g}", NV401, 1, **settings)
        return {
            "probability": detection_rates(posterior, CLEAR_SPINS, (2.0, 7.0)),
            "rms": posterior.residual_rms()[0],
            "mode": int(posterior.k_probabilities().idxmax()),
        }

    rows, sweep = [], {}
    for zeta in part.cases(ZETAS, 2):
        result = part.result(f"ζ {zeta:g}/effort {effort:g}", one, zeta)
        sweep[zeta] = sum(share >= 0.9 for share in result["probability"]), result["rms"]
        rows.append((zeta, *sweep[zeta], min(result["probability"]), result["mode"]))
    harness.print_table(("ζ", "clear spins of 4", "RMS", "lowest probability", "mode of k"), rows)
    print_wasserstein_verdict(f"401 G trace, effort {effort:g}", sweep)


def xy4(part: Part) -> list[Row]:
    """Measured: 4 pulses at 332 G, fitted from the file's raw contrast. Its spins are not known."""
    posterior = part.commands.measured(XY4, "--signal-column", "contrast").posterior
    top = np.median(posterior.draws["offset"] + posterior.draws["amplitude"])
    return [
        figure("RMS residual", posterior.residual_rms()[0], "Poisson error: 0.007"),
        figure("RMS about the trace's mean", posterior.traces[0].signal.std()),
        figure("contrast at full coherence", top, "about -0.23"),
        figure("spins with probability ≥ 0.9", len(posterior.spins(0.9))),
        figure("spins with probability ≥ 0.5", len(posterior.spins(0.5))),
        *warning_rows("seed 0", posterior),
    ]
