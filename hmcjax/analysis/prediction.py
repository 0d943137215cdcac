"""The signal that the draws predict, and how far the data lie from it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.record import FitRecord, is_pinned, once
from hmcjax.errors import InputError
from hmcjax.physics.signal import signals
from hmcjax.physics.trace import Experiment, Trace

# The mean of this many draws is off by a fourteenth of the posterior's own spread.
_DRAWS = 200
_BLOCK_POINTS = 20_000
_FEWEST_FOR_SCATTER = 20


class Fit(NamedTuple):
    """The posterior mean of the noiseless signal at each point, and its central interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def chosen_trace(posterior: FitRecord, trace: int) -> Trace:
    count = len(posterior.traces)
    if not isinstance(trace, int | np.integer) or not 0 <= trace < count:
        raise InputError(f"trace is {trace!r}, but must be an index from 0 to {count - 1}.")
    return posterior.traces[trace]


def experiment_like(
    posterior: FitRecord,
    trace: int,
    tau_us: ArrayLike,
    pulses: ArrayLike | None,
    field_gauss: ArrayLike | None,
    transition: ArrayLike | None,
    levels: ArrayLike | None = None,
    tilt_deg: ArrayLike | None = None,
) -> Experiment:
    """The points `tau_us`, with the settings of a fitted trace wherever none are given."""
    fitted, tau = chosen_trace(posterior, trace), np.ravel(tau_us)
    settings: dict[str, Any] = {}
    given = {"pulses": pulses, "field_gauss": field_gauss, "tilt_deg": tilt_deg}
    given |= {} if transition is None else {"transition": transition}
    given |= {"levels": levels} if levels is not None or transition is None else {}
    for name, value in given.items():
        own = getattr(fitted, name)
        if value is not None:
            settings[name] = np.ravel(value) if np.ndim(value) and name != "levels" else value
        elif (own == own[0]).all():
            settings[name] = own[0]
        elif np.array_equal(tau, fitted.tau_us):
            settings[name] = own
        else:
            raise InputError(
                f"The trace {fitted.name!r} has several values of {name}. Give {name}"
                f"{' or transition' * (name == 'levels')}: one value, or one for each τ."
            )
    return Experiment(tau, **settings)


def drawn_signals(
    posterior: FitRecord, experiment: Experiment, trace: int, most: int, coherent: bool = False
) -> np.ndarray:
    """The signal of at most `most` draws, as (draw, point)."""
    damp_whole = posterior.settings.get("preset") == "paper"
    draws, sites = posterior.flat_draws(most), posterior.sites
    # Pinned draws repeat their spins, so fewer of them are hardly less work.
    share = (
        1.0 if is_pinned(posterior) else len(draws["k"]) / min(_DRAWS, posterior.draws["k"].size)
    )
    values = signals(
        draws, experiment, sites, trace, damp_whole=damp_whole, coherent=coherent, share=share
    )
    return np.asarray(values, dtype=np.float64)


def summarise(posterior: FitRecord, experiment: Experiment, trace: int, level: float = 0.95) -> Fit:
    tails, blocks = [(1 - level) / 2, (1 + level) / 2], []
    for start in range(0, len(experiment), _BLOCK_POINTS):
        block = Experiment(**experiment.settings(slice(start, start + _BLOCK_POINTS)))
        values = drawn_signals(posterior, block, trace, _DRAWS)
        blocks.append(np.vstack([values.mean(axis=0), np.quantile(values, tails, axis=0)]))
    return Fit(*np.concatenate(blocks, axis=1))


def relative_bars(trace: Trace) -> np.ndarray:
    """Each point's error bar over the median one."""
    return np.ones(len(trace)) if trace.noise is None else trace.noise / np.median(trace.noise)


def stated_noise(posterior: FitRecord, trace: int) -> float:
    """The RMS noise that the user or the file stated, or NaN."""
    data, stated = posterior.traces[trace], posterior.settings.get("stated_noise")
    scale = stated[trace] if stated else None
    if scale is None:
        scale = np.nan if data.noise is None else np.median(data.noise)
    return float(scale * np.sqrt(np.mean(relative_bars(data) ** 2)))


def sweep_order(trace: Trace) -> np.ndarray:
    """The order that makes neighbours of points with one setting and adjacent τ."""
    return np.lexsort(
        (trace.tau_us, trace.pulses, trace.field_gauss, trace.tilt_deg, *trace.levels.T)
    )


def point_scatter(trace: Trace, mean: np.ndarray) -> float:
    """The RMS noise that neighbouring points show, whatever the model, or NaN if they are few.

    Sharp dips inflate it in the signal, and a poor fit in the residual, so the lesser counts.
    """
    if len(trace) < _FEWEST_FOR_SCATTER:
        return np.nan
    order = sweep_order(trace)
    bars = relative_bars(trace)[order]
    spread = np.sqrt(np.convolve(bars**2, [1, 4, 1], "valid"))
    bends = np.diff(np.stack([trace.signal, trace.signal - mean])[:, order], 2) / spread
    return float(1.4826 * np.median(np.abs(bends), axis=1).min() * np.sqrt(np.mean(bars**2)))


@once
def fitted_signals(posterior: FitRecord) -> tuple[Fit, ...]:
    """The mean signal and its band, at the points of each trace."""
    return tuple(summarise(posterior, trace, i) for i, trace in enumerate(posterior.traces))


def residual_rms(posterior: FitRecord) -> np.ndarray:
    pairs = zip(posterior.traces, fitted_signals(posterior), strict=True)
    return np.array([np.sqrt(np.mean((trace.signal - fit.mean) ** 2)) for trace, fit in pairs])
