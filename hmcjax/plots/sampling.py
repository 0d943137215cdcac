"""How the sampler fared."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from hmcjax.analysis.prediction import chosen_trace
from hmcjax.analysis.record import FitRecord
from hmcjax.plots.style import BLUE, GREY, SERIES, labelled, legend_above, plain_numbers


def errors(posterior: FitRecord, trace: int = 0, *, ax: Axes | None = None) -> Axes:
    """The RMS residual of each ensemble against the sweep, with warm-up shaded.

    Args:
        posterior: The fit.
        trace: The index of the trace: the first by default.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    chosen_trace(posterior, trace)
    ax, thin = labelled(ax, "sweep", "RMS residual"), posterior.statistics.thin
    kept = posterior.draws["rms_residual"]
    early = posterior.warmup.get("rms_residual", kept[:, :0])
    series = np.concatenate([early, kept], axis=1)[..., trace]
    sweeps = thin * np.arange(1, series.shape[1] + 1)
    for chain, values in enumerate(series):
        name = f"ensemble {chain + 1}" if len(series) <= 3 else None
        ax.plot(sweeps, values, color=SERIES[chain % len(SERIES)], lw=0.8, label=name)
    ax.axvspan(0, thin * early.shape[1], color=GREY, alpha=0.12, lw=0, label="warm-up")
    if series.max() > 4 * series.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        plain_numbers(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    legend_above(ax)
    return ax


def ladder(posterior: FitRecord, *, ax: Axes | None = None) -> Axes:
    """The rungs' β, and the share of swaps accepted between neighbours. A low step is a barrier.

    A rung is a copy of the sampler whose likelihood is raised to the power β. Only a fit with
    table couplings has more than one.

    Args:
        posterior: The fit.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    ax, run = labelled(ax, "β (1 is the posterior)", "swaps accepted"), posterior.statistics
    betas = np.asarray(run.betas, dtype=float)
    rates = run.swaps_accepted / np.where(run.swaps_tried > 0, run.swaps_tried, np.nan)
    ax.hlines(rates, betas[1:], betas[:-1], colors=BLUE, lw=2, label="between two rungs")
    ax.plot(betas, np.zeros(betas.size), "|", color=GREY, ms=12, clip_on=False, label="rung")
    lowest = 10 ** np.floor(np.log10(betas[betas > 0].min(initial=0.1)))
    ax.set_xscale("symlog", linthresh=lowest)
    ax.set(xlim=(lowest if betas.all() else 0, 1), ylim=(0, 1.03))
    decades = round(-np.log10(lowest))
    ticks = [10.0**-power for power in range(0, decades + 1, 1 + decades // 6)]
    if decades <= 2:
        ticks += [step * tick for tick in ticks[1:] for step in (2, 5)]
    plain_numbers(ax.xaxis, ticks if betas.all() else [0.0, *ticks])
    legend_above(ax)
    return ax
