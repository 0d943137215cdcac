"""Whether a fit leaves part of the data unexplained, and which spins that puts in doubt."""

from typing import NamedTuple

import numpy as np

from hmcjax.analysis.detectability import NOTICED_FROM
from hmcjax.analysis.other_levels import BetterLevels, better_levels
from hmcjax.analysis.own_dips import shown_dips, shown_rows
from hmcjax.analysis.prediction import (
    fitted_signals,
    point_scatter,
    relative_bars,
    residual_rms,
    stated_noise,
)
from hmcjax.analysis.record import FitRecord, once
from hmcjax.analysis.spin_table import LIKELY
from hmcjax.analysis.sweep_axis import sweep_axis
from hmcjax.physics.trace import Trace

_ABOVE_STATED = 2.0
_ABOVE_SCATTER = 1.5  # from here on, more than half of the residual's variance is not noise
_LEAST_CORRELATION = 0.2  # and from here on, a fifth of it is shared by neighbouring points
# Each sign must also lie this many standard errors beyond what white noise gives.
_SIGMAS = 4.0
_SCATTER_ERROR = 1.4  # the standard error of log(residual / scatter), times √points
_NEGLIGIBLE = 0.005  # of the signal's range: a trace without noise is never fitted exactly
_SHARE_OF_DIP = 0.5


class Misfit(NamedTuple):
    """The residual of one trace, and the signs that it is more than noise, as clauses."""

    rms_residual: float
    point_scatter: float
    stated_noise: float
    neighbour_correlation: float
    signs: tuple[str, ...]


def _neighbour_correlation(trace: Trace, residual: np.ndarray) -> tuple[float, int]:
    """The correlation of each residual with the next along its curve, and the number of pairs."""
    curves = sweep_axis(trace).curves
    before = residual[np.concatenate([curve[:-1] for curve in curves])]
    after = residual[np.concatenate([curve[1:] for curve in curves])]
    size = np.sqrt((before @ before) * (after @ after))
    return float(before @ after / size) if size > 0 else np.nan, before.size


def _misfit(record: FitRecord, index: int) -> Misfit:
    trace, mean = record.traces[index], fitted_signals(record)[index].mean
    rms, bars = float(residual_rms(record)[index]), relative_bars(trace)
    scatter, stated = point_scatter(trace, mean), stated_noise(record, index)
    residual = (trace.signal - mean) / bars
    correlation, pairs = _neighbour_correlation(trace, residual)
    signs = []
    if rms > _ABOVE_STATED * stated:
        signs.append(f"far above the stated noise of {stated:.2g}")
    if rms > _NEGLIGIBLE * np.ptp(trace.signal):
        # A few points with large error bars must not decide, so each counts by its own bar.
        weighted = np.sqrt(np.mean(residual**2) * np.mean(bars**2))
        by_chance = np.exp(_SIGMAS * _SCATTER_ERROR / np.sqrt(len(trace)))
        if weighted > max(_ABOVE_SCATTER, by_chance) * scatter:
            signs.append(f"well above its point-to-point scatter of {scatter:.2g}")
        if correlation > max(_LEAST_CORRELATION, _SIGMAS / np.sqrt(max(pairs, 1))):
            signs.append(f"and neighbouring points miss the same way (r = {correlation:.2f})")
    return Misfit(rms, scatter, stated, correlation, tuple(signs))


@once
def misfits(record: FitRecord) -> tuple[Misfit, ...]:
    """How well each trace is explained."""
    return tuple(_misfit(record, index) for index in range(len(record.traces)))


def unexplained(record: FitRecord) -> bool:
    """Whether the residual of any trace is more than noise."""
    return any(misfit.signs for misfit in misfits(record))


@once
def wrong_levels(record: FitRecord) -> BetterLevels | None:
    """Levels that would mend the first trace that is not explained, if there are any."""
    poor = [index for index, misfit in enumerate(misfits(record)) if misfit.signs]
    return better_levels(record, poor[0]) if poor else None


@once
def suspects(record: FitRecord) -> tuple[int, ...]:
    """The numbers of the likely spins that may only imitate what the model lacks.

    None is if the residual is noise, and all are if other levels fit far better. Otherwise each
    spin's dips are weighed against the residual within them. A spin is suspect if that residual,
    less the noise, is half as deep as the dips, or if noise of that size would hide them.
    """
    rows = shown_rows(record)
    if rows.empty or not unexplained(record):
        return ()
    size, depth, missed, beyond_noise = np.zeros((4, len(rows)))
    each = record.traces, fitted_signals(record), misfits(record), shown_dips(record)
    for trace, fit, misfit, dips in zip(*each, strict=True):
        bars = relative_bars(trace)
        sigma = max(misfit.rms_residual, 1e-12) * bars / np.sqrt(np.mean(bars**2))
        noise = np.nan_to_num(np.fmin(misfit.point_scatter, misfit.stated_noise))
        weight, squares = (dips.effect / sigma) ** 2, ((trace.signal - fit.mean) / sigma) ** 2
        size += weight.sum(axis=1)
        depth += (weight**2).sum(axis=1)
        missed += weight @ squares
        beyond_noise += weight @ (squares - (noise / max(misfit.rms_residual, 1e-12)) ** 2)
    doubtful = (beyond_noise >= _SHARE_OF_DIP**2 * depth) | (size**2 <= NOTICED_FROM * missed)
    doubtful |= wrong_levels(record) is not None
    return tuple(rows.index[doubtful & ~rows["known"] & (rows["probability"] >= LIKELY)].tolist())
