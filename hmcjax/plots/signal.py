"""The data and the model's signal."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hmcjax.analysis.prediction import chosen_trace, fitted_signals
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.sweep_axis import TAU, sweep_axis
from hmcjax.errors import InputError
from hmcjax.plots.style import BLUE, GREY, labelled, legend_above, new_axes


def fit(
    posterior: FitRecord,
    trace: int = 0,
    *,
    tau_range_us: tuple[float, float] | None = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """The data with the posterior mean and its 95% band, and the residuals on a second axes.

    The horizontal axis is τ, or the number of pulses in a sweep over it.

    Args:
        posterior: The fit.
        trace: The index of the trace: the first by default.
        tau_range_us: The least and greatest τ to show, in µs. All by default.
        ax: A pair of axes to draw on. By default they are on a new figure.

    Returns:
        The axes of the signal and of the residuals.
    """
    data = chosen_trace(posterior, trace)
    axis = sweep_axis(data)
    shown = np.argsort(axis.values, kind="stable")
    if tau_range_us is not None:
        start, stop = tau_range_us
        shown = shown[(start <= data.tau_us[shown]) & (data.tau_us[shown] <= stop)]
        if shown.size == 0:
            raise InputError(
                f"tau_range_us is {tau_range_us}, but the trace's τ runs from "
                f"{data.tau_us.min():g} to {data.tau_us.max():g} µs."
            )
    if ax is None:
        ax = new_axes(2, (9, 4.5), sharex=True, height_ratios=[3, 1])
    if isinstance(ax, Axes) or len(ax) != 2:
        raise InputError("ax must be a pair of axes, one for the fit and one for the residuals.")
    top, bottom = labelled(ax[0], "", "signal"), labelled(ax[1], axis.label, "residual")
    data, (mean, low, high) = (
        data[shown],
        (part[shown] for part in fitted_signals(posterior)[trace]),
    )
    x, size = axis.values[shown], 4.5 if len(data) < 400 else 2.5

    top.plot(x, data.signal, ".", color=GREY, markersize=size, label="data")
    if data.noise is not None and len(data) < 400:
        top.vlines(x, data.signal - data.noise, data.signal + data.noise, colors=GREY, lw=0.6)
    if len(sweep_axis(data).curves) > 1:
        # A line would join points that belong to different curves.
        top.plot(x, mean, "_", color=BLUE, label="posterior mean")
        top.vlines(x, low, high, colors=BLUE, alpha=0.4, label="95% band")
    else:
        top.plot(x, mean, color=BLUE, lw=1, label="posterior mean")
        top.fill_between(x, low, high, color=BLUE, alpha=0.3, lw=0, label="95% band")
    legend_above(top)
    bottom.axhline(0, color=BLUE, lw=0.8)
    bottom.plot(x, data.signal - mean, ".", color=GREY, markersize=size)
    return top, bottom


def decay(posterior: FitRecord, trace: int = 0, *, ax: Axes | None = None) -> Axes:
    """The envelope exp(−(τ/decay_us)^stretch) over the trace's τ, with its 95% band.

    Args:
        posterior: The fit.
        trace: The index of the trace: the first by default.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    tau = np.linspace(0, chosen_trace(posterior, trace).tau_us.max(), 100)
    draws, ax = posterior.flat_draws(1000), labelled(ax, TAU, "envelope")
    time, stretch = (draws[name][:, trace, None].astype(float) for name in ("decay_us", "stretch"))
    envelope = np.exp(-((tau / time) ** stretch))
    low, middle, high = np.quantile(envelope, [0.025, 0.5, 0.975], axis=0)
    typical = np.quantile(time, 0.5, method="nearest")
    label = f"decay time {typical:,.4g} µs" if np.isfinite(typical) else "no decay"
    ax.plot(tau, middle, color=BLUE, label=label)
    ax.fill_between(tau, low, high, color=BLUE, alpha=0.3, lw=0, label="95% band")
    ax.set_ylim(0, 1.05)
    legend_above(ax)
    return ax
