"""Whether a trace that was fitted poorly would be fitted well with other electron levels.

Wrong levels still put dips in the right places, with wrong couplings. So the clearest spins are
carried over to the other levels and refitted there by least squares. Only spin 1 against spin 3/2
is tried: a flipped sign of the levels, or levels of spin 1/2, can be mimicked and leave no misfit.
"""

from typing import NamedTuple

import numpy as np

from hmcjax.analysis.assumptions import has_transition
from hmcjax.analysis.own_dips import shown_dips, shown_rows
from hmcjax.analysis.prediction import fitted_signals, relative_bars
from hmcjax.analysis.record import FitRecord
from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.sites import find_isotope
from hmcjax.physics.trace import Experiment, Trace

# These keep the test to about a tenth of a second.
_MOST_SPINS, _MOST_POINTS, _MOST_STEPS = 6, 400, 20
_POINTS_PER_SPIN = 20  # with fewer, least squares would fit the noise
_FAR_BETTER = 0.5  # of the sum of squares
_STEP_KHZ = 1e-3


class BetterLevels(NamedTuple):
    """Levels that fit far better, with their RMS residual and the fit's on the same points."""

    levels: tuple[float, float]
    rms_residual: float
    stated_rms_residual: float


def _carried_over(
    couplings: np.ndarray, larmor_khz: np.ndarray, stated: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Couplings (2, spin) with the same A⊥ and, to second order, the same mean frequency."""
    a_par, a_perp = couplings
    second_order = (np.mean(levels**2) - np.mean(stated**2)) * a_perp**2 / (2 * larmor_khz)
    return np.stack([(stated.mean() * a_par + second_order) / levels.mean(), a_perp])


def _least_squares(
    record: FitRecord, trace: Trace, levels: np.ndarray, start: np.ndarray, gamma: np.ndarray
) -> float:
    """The RMS residual of a few spins, a decay and the distant bath, refitted from `start`."""
    from scipy.optimize import least_squares

    points = Experiment(**trace.settings() | {"levels": levels})
    losses = np.stack([trace.tau_us / (trace.tau_us.max() or 1), bath_depth(record.sites, points)])
    weight = 1 / relative_bars(trace)

    def factors(couplings: np.ndarray) -> np.ndarray:
        a_par, a_perp = couplings.reshape(2, -1)
        return 1 - dip_depths(points, a_par, a_perp, gamma)

    def misses(coherence: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """The offset and the amplitude are linear, and so are solved for."""
        shape = coherence * np.exp(-np.abs(loss) @ losses)
        basis = weight[:, None] * np.column_stack([np.ones(len(trace)), shape])
        return basis @ np.linalg.lstsq(basis, weight * trace.signal)[0] - weight * trace.signal

    def residual(values: np.ndarray) -> np.ndarray:
        return misses(factors(values[2:]).prod(axis=0), values[:2])

    def jacobian(values: np.ndarray) -> np.ndarray:
        """Each coupling changes one factor, so all spins can take their step at once."""
        loss, couplings = values[:2], values[2:].reshape(2, -1)
        each = factors(couplings)
        others = [np.delete(each, spin, axis=0).prod(axis=0) for spin in range(len(each))]
        stepped = [misses(each.prod(axis=0), loss + step) for step in _STEP_KHZ * np.eye(2)]
        for step in _STEP_KHZ * np.eye(2):
            stepped += [misses(row, loss) for row in others * factors(couplings + step[:, None])]
        return (np.array(stepped) - misses(each.prod(axis=0), loss)).T / _STEP_KHZ

    values = np.append([0.1, 0.1], start)
    fit = least_squares(residual, values, jacobian, x_scale="jac", ftol=1e-3, max_nfev=_MOST_STEPS)
    return float(np.sqrt(np.mean((fit.fun / weight) ** 2)))


def better_levels(record: FitRecord, index: int) -> BetterLevels | None:
    """Levels with which a few spins fit a trace far better than the posterior does, if any."""
    trace, rows = record.traces[index], shown_rows(record)
    stated = trace.levels[0]
    count = min(_MOST_SPINS, len(rows), len(trace) // _POINTS_PER_SPIN)
    if not count or trace.tilted or np.ptp(trace.levels, axis=0).any() or not stated.sum():
        return None
    rows = rows.iloc[np.argsort(-(shown_dips(record)[index].effect ** 2).sum(axis=1))[:count]]
    gamma = np.array(
        [find_isotope(name, record.sites.isotopes).gamma_khz_per_gauss for name in rows["isotope"]]
    )
    couplings = rows[["a_par_khz", "a_perp_khz"]].to_numpy().T
    kept = np.argsort(trace.tau_us, kind="stable")[:_MOST_POINTS]
    mean, trace = fitted_signals(record)[index].mean[kept], trace[kept]
    before = float(np.sqrt(np.mean((trace.signal - mean) ** 2)))
    levels = np.array([0.5, 1.5] if has_transition(trace) else [0.0, -1.0])
    larmor_khz = gamma * np.median(trace.field_gauss)
    start = _carried_over(couplings, larmor_khz, stated, levels)
    after = _least_squares(record, trace, levels, start, gamma)
    if after**2 > _FAR_BETTER * before**2:
        return None
    # A run that merely stopped short would gain as much with its own levels.
    if after**2 > _FAR_BETTER * _least_squares(record, trace, stated, couplings, gamma) ** 2:
        return None
    return BetterLevels((float(levels[0]), float(levels[1])), after, before)
