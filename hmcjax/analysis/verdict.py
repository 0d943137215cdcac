"""Whether to trust a result, in plain words and with the remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmcjax.analysis.prediction import (
    fitted_signals,
    point_scatter,
    residual_rms,
    stated_noise,
    sweep_order,
)
from hmcjax.analysis.record import NUISANCE_VARIABLES, FitRecord, once
from hmcjax.analysis.spin_table import LIKELY, tabulate
from hmcjax.mcmc.diagnostics import constant_chains, effective_size, r_hat
from hmcjax.physics.trace import Trace

# A few hundred correlated draws pass the textbook 1.01 by chance, on one quantity or another.
R_HAT_LIMIT = 1.2
_NUISANCE_R_HAT_LIMIT = 1.5
_FEWEST_DRAWS = 20
_FULL_SHARE = 0.1
_ABOVE_STATED, _ABOVE_SCATTER = 2.0, 3.0
_UNEXPLAINED_SHARE = 1 / 3
_MORE_EFFORT = "Sample for longer, with a larger effort (such as --effort 4)."


class Concern(NamedTuple):
    kind: str
    text: str


@once
def diagnose(posterior: FitRecord) -> pd.DataFrame:
    draws = posterior.draws
    series = {name: draws[name] for name in ("k", "log_likelihood")}
    for name in ("rms_residual", *NUISANCE_VARIABLES):
        for index in range(len(posterior.traces)):
            values = draws[name][..., index]
            if (values != values.flat[0]).any():  # otherwise it was held fixed
                series[name if len(posterior.traces) == 1 else f"{name}[{index}]"] = values
    rows = {
        name: (
            *np.quantile(values.astype(float), [0.5, 0.025, 0.975], method="nearest"),
            r_hat(values),
            effective_size(values),
            int(constant_chains(values).sum()),
        )
        for name, values in series.items()
    }
    columns = ["median", "low", "high", "r_hat", "ess", "constant_chains"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
    table.attrs["round_trips"] = np.asarray(posterior.statistics.round_trips).tolist()
    return table


def fit_quality(posterior: FitRecord) -> list[dict[str, float]]:
    """For each trace, the residual beside the noise levels that it can be judged by."""
    residuals = residual_rms(posterior)
    return [
        {
            "rms_residual": float(residuals[index]),
            "point_scatter": point_scatter(trace, fitted_signals(posterior)[index].mean),
            "stated_noise": stated_noise(posterior, index),
        }
        for index, trace in enumerate(posterior.traces)
    ]


def _run(posterior: FitRecord) -> Iterator[Concern]:
    run, length = posterior.statistics, posterior.draws["k"].shape[1]
    early = {
        "interrupted": "was interrupted",
        "running": "had not finished",
        "time budget": "ran out of time",
    }.get(run.stopped)
    finish = "Allow it more time." if run.stopped == "time budget" else "Finish it with --resume."
    if run.sweeps <= run.warmup_sweeps:
        yield Concern(
            "warm-up",
            f"The run {early or 'stopped'} within warm-up, so these draws are not yet a posterior "
            f"and the probabilities mean little. {finish}",
        )
    elif early:
        yield Concern(
            "stopped early",
            f"The run {early}, with {length:,} draws from each ensemble. {finish}",
        )
    elif length < _FEWEST_DRAWS:
        yield Concern(
            "few draws",
            f"Each ensemble has only {length} draws, too few to judge by. {_MORE_EFFORT}",
        )
    broken = np.count_nonzero(~np.isfinite(posterior.draws["log_likelihood"]))
    if run.nan_count or broken:
        found = f"{broken:,} draws" if broken else f"{run.nan_count:,} rejected proposals"
        yield Concern(
            "NaN",
            f"The likelihood was not a number for {found}, so part of the prior was not "
            "explored. Check the scale of the signal and its error bars, and any fixed values.",
        )


def _mixing(posterior: FitRecord) -> Iterator[Concern]:
    table, spins = diagnose(posterior), tabulate(posterior)
    chains, length = posterior.draws["k"].shape
    if length < _FEWEST_DRAWS:
        return
    main = table.index.isin(["k", "log_likelihood"])
    high = table["r_hat"][table["r_hat"] > np.where(main, R_HAT_LIMIT, _NUISANCE_R_HAT_LIMIT)]
    signs = []
    if len(high):
        signs.append(f"R-hat of {high.idxmax()} is {high.max():.2f}, where 1 is agreement")
    disputed = spins.rows[spins.disputed]
    if len(disputed):
        pairs = [f"({row.a_par_khz:.1f}, {row.a_perp_khz:.1f})" for row in disputed.itertuples()]
        listed = ", ".join(pairs[:3]) + (f" and {len(pairs) - 3} more" if len(pairs) > 3 else "")
        signs.append(f"one is sure of a spin that another lacks, at (A∥, A⊥) = {listed} kHz")
    if signs:
        who = "The ensembles disagree" if chains > 1 else "The two halves of the run disagree"
        yield Concern(
            "disagreement",
            f"{who}: {'; '.join(signs)}. Probabilities and intervals are rough. {_MORE_EFFORT}",
        )
    # On a table, one configuration can rightly hold all the probability.
    stuck = table.loc["log_likelihood", "constant_chains"]
    if stuck and posterior.settings.get("couplings") != "table" and posterior.draws["k"].any():
        yield Concern(
            "stuck",
            f"{stuck} of {chains} ensembles never moved, so the intervals are too narrow. Check "
            "that the stated noise is not far too small, or leave it to be inferred.",
        )


def _capacity(posterior: FitRecord) -> Iterator[Concern]:
    known = posterior.settings.get("known_count") or 0
    capacity = posterior.settings.get("capacity", posterior.draws["a_par_khz"].shape[-1] - known)
    on_sites = posterior.settings.get("couplings") == "table"
    if not capacity or (on_sites and capacity >= len(posterior.sites)):
        return
    full = np.mean(posterior.draws["k"] - known > capacity - max(1, capacity // 20))
    if full > _FULL_SHARE:
        yield Concern(
            "capacity",
            f"The number of spins presses on the capacity: {full:.0%} of the draws fill all, or "
            f"nearly all, of the {capacity} slots, so spins may be missing. Raise capacity (such "
            f"as --capacity {2 * capacity}).",
        )


def _come_in_runs(trace: Trace, mean: np.ndarray) -> bool:
    """Whether neighbouring residuals correlate, clearly and by three standard errors."""
    residual = (trace.signal - mean)[sweep_order(trace)]
    least = max(0.3, 3 / np.sqrt(residual.size))
    return bool(residual[1:] @ residual[:-1] > least * (residual @ residual))


def _residuals(posterior: FitRecord) -> Iterator[Concern]:
    remedy = "Check the field, the pulse number and that τ is half the pulse spacing."
    if posterior.settings.get("preset") == "paper":
        remedy = "The paper preset flattens the likelihood on purpose: fit without it."
    each = zip(posterior.traces, fitted_signals(posterior), fit_quality(posterior), strict=True)
    for trace, fit, quality in each:
        rms, scatter, stated = quality.values()
        opening = f"The residual of {trace.name!r} is {rms:.2g}"
        if rms > _ABOVE_STATED * stated:
            yield Concern(
                "residual",
                f"{opening}, far above the stated noise of {stated:.2g}, so misfit may pass for "
                f"spins. {remedy} If the noise was a guess, leave it to be inferred.",
            )
        # A trace without noise has no scatter, and yet may be fitted as well as anyone needs.
        elif rms > _ABOVE_SCATTER * scatter and rms > 0.005 * np.ptp(trace.signal):
            yield Concern(
                "residual",
                f"{opening}, far above its point-to-point scatter of {scatter:.2g}, so the model "
                f"misses something in the data. {remedy}",
            )
        # Where the points are too sparse to show the noise, misfit shows as runs of residuals.
        elif rms > _UNEXPLAINED_SHARE * trace.signal.std() and _come_in_runs(trace, fit.mean):
            yield Concern(
                "residual",
                f"{opening}, against {trace.signal.std():.2g} with no model at all, and "
                f"neighbouring points miss the same way. So the fit is poor. {remedy} A spin "
                "stronger than any of the sites would do this too: see max_khz (--max-khz).",
            )


def _findings(posterior: FitRecord) -> Iterator[Concern]:
    rows = tabulate(posterior).rows
    if not (rows["probability"] >= LIKELY).any():
        yield Concern(
            "nothing resolved",
            f"No spin is resolved: none has a probability of {LIKELY} or more. Check the field, "
            "the pulse number and the unit of τ. If they are right, measure with more pulses, "
            "longer τ or less noise: hmcjax design suggests how.",
        )


@once
def concerns(posterior: FitRecord) -> tuple[Concern, ...]:
    checks = (_run, _residuals, _mixing, _capacity, _findings)
    return tuple(concern for check in checks for concern in check(posterior))


def remarks(posterior: FitRecord) -> list[str]:
    """What a reader should know about the fit, though nothing went wrong."""
    settings, found = posterior.settings, []
    if settings.get("wasserstein"):
        found.append(
            f"With a Wasserstein weight of ζ = {settings['wasserstein']:g} this is a generalised "
            "posterior: its probabilities are not calibrated."
        )
    if settings.get("preset") == "paper":
        found.append(
            "The paper preset uses a deliberately flat likelihood, so probabilities are lower and "
            "intervals wider than the data allow."
        )
    if len(posterior.draws["k"]) == 1:
        found.append("With one ensemble, a run that is caught in one mode cannot be noticed.")
    found += posterior.notes
    found += [
        f"{t.name}: {note}" for t in posterior.traces for note in t.notes if note not in found
    ]
    return found


def warning_texts(posterior: FitRecord) -> tuple[str, ...]:
    return tuple(concern.text for concern in concerns(posterior))
