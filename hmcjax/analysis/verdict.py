"""Whether to trust a result, in plain words and with the remedy."""

from collections.abc import Iterable, Iterator

import numpy as np

from hmcjax.analysis.aliases import aliases
from hmcjax.analysis.assumptions import loses_sign
from hmcjax.analysis.convergence import (
    R_HAT_LIMIT,
    diagnose,
    nan_warnings,
    reached_cap,
    sampling_warnings,
)
from hmcjax.analysis.misfit import Misfit, misfits, suspects, wrong_levels
from hmcjax.analysis.record import FitRecord, is_pinned, once
from hmcjax.analysis.spin_table import LIKELY, spin_rows
from hmcjax.physics.trace import Trace, level_names

__all__ = ["R_HAT_LIMIT", "diagnose", "listed", "remarks", "warning_texts"]

_FULL_SHARE = 0.1


def listed(items: Iterable[object], last: str = "and") -> str:
    """Items as in a sentence: "1, 2 and 3"."""
    *first, final = map(str, items)
    return f"{', '.join(first)} {last} {final}" if first else final


def _causes(record: FitRecord, trace: Trace, misfit: Misfit) -> str:
    """What the model may lack, with the options that would supply it."""
    settings = record.settings
    if settings.get("preset") == "paper":
        return "The paper preset flattens the likelihood on purpose: fit without it."
    levels = "; ".join(map(level_names, np.unique(trace.levels, axis=0)))
    causes = [
        f"other levels than m_s = {levels} (--levels)",
        "another tilt of the field (--tilt-deg)",
        "a wrong field, number of pulses or τ convention (--tau-is)",
    ]
    if is_pinned(record):
        causes.append("couplings that are not in the site table (--couplings relaxed)")
    if misfit.stated_noise < misfit.rms_residual / 2:
        causes.append("a stated noise that is too small (leave it to be inferred)")
    causes.append("drift, jitter in τ or imperfect pulses, which the model lacks")
    return f"Likely causes: {'; '.join(causes)}."


def _residuals(record: FitRecord) -> Iterator[str]:
    poor = [(t, m) for t, m in zip(record.traces, misfits(record), strict=True) if m.signs]
    if not poor:
        return
    findings = [
        f"The residual of {trace.name!r} is {misfit.rms_residual:.2g}, {', '.join(misfit.signs)}."
        for trace, misfit in poor
    ]
    opening = "The model does not explain all of the data."
    if better := wrong_levels(record):
        stated, (first, second) = level_names(poor[0][0].levels[0]), better.levels
        yield (
            f"{opening} {' '.join(findings)} The levels are probably wrong: with m_s = "
            f"{level_names(better.levels)} in place of {stated}, a few spins bring the residual "
            f"from {better.stated_rms_residual:.2g} down to {better.rms_residual:.2g}. So every "
            "spin may only be imitating one with other couplings. Give the defect's own levels, "
            f"such as --levels {first:g},{second:g}. Their negatives fit equally, and turn the "
            "sign of A∥."
        )
        return
    marked = suspects(record)
    doubt = "Probabilities and intervals treat this misfit as noise."
    if marked:
        doubt += (
            f" Spin{'s' * (len(marked) > 1)} {listed(marked)} may only be imitating what the "
            "model lacks: the misfit is large beside the dips."
        )
    yield " ".join([opening, *findings, doubt, _causes(record, *poor[0])])


def _axis_alarms(record: FitRecord) -> list[str]:
    """The check of the τ axis runs before the fit, and leaves its alarms among the notes."""
    return [note for note in record.notes if note.startswith("The dips of ")]


def _capacity(record: FitRecord) -> Iterator[str]:
    known = record.settings.get("known_count") or 0
    capacity = record.settings.get("capacity", record.draws["a_par_khz"].shape[-1] - known)
    on_sites = is_pinned(record)
    if not capacity or (on_sites and capacity >= len(record.sites)):
        return
    full = np.mean(record.draws["k"] - known > capacity - max(1, capacity // 20))
    if full > _FULL_SHARE:
        yield (
            f"The number of spins presses on the capacity: {full:.0%} of the draws fill all, or "
            f"nearly all, of the {capacity} slots, so spins may be missing. Raise capacity (such "
            f"as --capacity {2 * capacity})."
        )


def _findings(record: FitRecord) -> Iterator[str]:
    if spin_rows(record, LIKELY).empty and aliases(record).empty:
        yield (
            f"No spin is resolved: none has a probability of {LIKELY} or more. Check the field, "
            "the pulse number and the unit of τ. If they are right, measure with more pulses, "
            "longer τ or less noise: hmcjax design suggests how."
        )


@once
def warning_texts(record: FitRecord) -> tuple[str, ...]:
    """What to read before trusting a result. A misfit comes first, as no longer run mends it."""
    checks = (_residuals, _axis_alarms, sampling_warnings, nan_warnings, _capacity, _findings)
    return tuple(text for check in checks for text in check(record))


def remarks(record: FitRecord) -> list[str]:
    """What a reader should know about the fit, though nothing went wrong."""
    settings, found = record.settings, []
    if loses_sign(record):
        found.append(
            f"With levels {level_names(record.traces[0].levels[0])} the sign of A∥ is lost, so "
            "|A∥| is given. Its size acts only in second order, so its interval is wide."
        )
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
    if reached_cap(record) and not sampling_warnings(record):
        found.append("The fit ran to its cap. Its draws pass the checks of convergence.")
    if len(record.draws["k"]) == 1:
        found.append("With one ensemble, a run that is caught in one mode cannot be noticed.")
    found += [note for note in record.notes if note not in _axis_alarms(record)]
    found += [f"{t.name}: {note}" for t in record.traces for note in t.notes if note not in found]
    return found
