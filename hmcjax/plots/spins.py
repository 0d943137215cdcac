"""The spins: their couplings, their number, their places, and where none could have been seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hmcjax.analysis.assumptions import loses_sign
from hmcjax.analysis.detectability import NOTICED_FROM
from hmcjax.analysis.detectability import detectability as detectability_chart
from hmcjax.analysis.metrics import BAND_EDGES_KHZ
from hmcjax.analysis.record import FitRecord
from hmcjax.analysis.spin_table import CONFIDENT, LIKELY, spin_rows
from hmcjax.errors import InputError
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.simulate import Bath
from hmcjax.physics.sites import Isotope
from hmcjax.plots.labels import Numbers
from hmcjax.plots.style import (
    A_PAR,
    A_PERP,
    BLUE,
    GREY,
    RED,
    SERIES,
    labelled,
    legend_above,
    new_axes,
    plain_numbers,
)

_LINEAR_UP_TO_KHZ = 250.0  # a wider axis turns logarithmic, or the weak spins would be one blot
_TICKS_KHZ = [10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0]


def _fit_axis(ax: Axes, name: str, shown: Sequence[float]) -> None:
    """Set the x or y axis to hold these couplings, with a margin."""
    low, high = min(shown, default=0), max(shown, default=0)
    margin = 2 + 0.06 * (high - low)
    limits = np.array([low - margin, high + margin])
    if high - low > _LINEAR_UP_TO_KHZ:
        getattr(ax, f"set_{name}scale")("asinh", linear_width=20)
        ticks = _TICKS_KHZ[1:] if name == "x" else _TICKS_KHZ
        plain_numbers(getattr(ax, f"{name}axis"), sorted([0.0, *ticks, *(-t for t in ticks)]))
        limits = 20 * np.sinh(np.arcsinh(np.array([low, high]) / 20) + [-0.35, 0.35])
    ax.set(**{f"{name}lim": (0 if name == "y" else limits[0], limits[1])})


def _a_par_label(posterior: FitRecord) -> str:
    return "|A∥| (kHz)" if loses_sign(posterior) else A_PAR


def couplings(
    posterior: FitRecord,
    reference: Bath | ReferenceSpins | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The draws in the (A∥, A⊥) plane, under the likely spins, numbered as in `spins()`.

    An axis that spans more than 250 kHz is linear near zero and logarithmic beyond 20 kHz.

    Args:
        posterior: The fit.
        reference: Spins to draw for comparison, such as a true bath. None by default.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    if reference is not None and not hasattr(reference, "a_perp_khz"):
        raise InputError("reference must be a list of spins, such as Bath([20, -35], [30, 12]).")
    ax, draws, rows = (
        labelled(ax, _a_par_label(posterior), A_PERP),
        posterior.flat_draws(300),
        spin_rows(posterior, LIKELY),
    )
    filled = np.isfinite(draws["a_par_khz"])
    cloud = draws["a_par_khz"][filled], np.abs(draws["a_perp_khz"][filled])
    ax.plot(*cloud, ".", color=GREY, ms=3, mew=0, alpha=0.2, rasterized=True)
    ax.plot([], [], ".", color=GREY, ms=4, label="draws")
    for axis, lines, other in (("par", ax.hlines, "perp"), ("perp", ax.vlines, "par")):
        ends = rows[f"a_{axis}_low_khz"], rows[f"a_{axis}_high_khz"]
        lines(rows[f"a_{other}_khz"], *ends, colors=BLUE, lw=1, zorder=3)
    sure = rows["probability"] >= CONFIDENT
    for part, face, least in ((rows[sure], BLUE, CONFIDENT), (rows[~sure], "white", LIKELY)):
        if len(part):
            where, label = (part["a_par_khz"], part["a_perp_khz"]), f"probability ≥ {least}"
            ax.plot(*where, "o", color=BLUE, mfc=face, ms=5, zorder=4, label=label)
    if reference is not None:
        known = reference.a_par_khz, reference.a_perp_khz
        ax.plot(*known, "s", color=RED, mfc="none", ms=8, zorder=5, label="reference")
    for name, axis, drawn in zip("xy", ("par", "perp"), cloud, strict=True):
        shown = [0.0, *rows[f"a_{axis}_low_khz"], *rows[f"a_{axis}_high_khz"]]
        # A few stray draws must not squeeze everything else into the middle.
        shown += list(np.quantile(drawn, [0.01, 0.99])) if drawn.size else []
        _fit_axis(ax, name, [*shown, *getattr(reference, f"a_{axis}_khz", ())])
    ax.add_artist(Numbers(ax, rows.index, rows[["a_par_khz", "a_perp_khz"]].to_numpy()))
    legend_above(ax)
    return ax


def k(posterior: FitRecord, *, ax: Axes | None = None) -> Axes:
    """The probability of each number of spins, with each ensemble's own as a line.

    Args:
        posterior: The fit.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    ax, counts = labelled(ax, "number of spins k", "probability"), posterior.draws["k"]
    edges = np.arange(max(counts.min() - 2, 0), counts.max() + 4) - 0.5
    shares = np.array([np.histogram(chain, edges)[0] for chain in counts]) / counts.shape[1]
    ax.stairs(shares.mean(axis=0), edges, fill=True, color=BLUE, alpha=0.6, label="all ensembles")
    for chain, share in enumerate(shares if len(shares) > 1 else ()):
        ax.stairs(share, edges, color=GREY, lw=0.7, label=None if chain else "each ensemble")
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
    legend_above(ax)
    return ax


def k_by_band(
    posterior: FitRecord, edges_khz: Sequence[float] = BAND_EDGES_KHZ, *, ax: Axes | None = None
) -> Axes:
    """The number of spins in bands of √(A∥² + A⊥²). A disc's area is its probability.

    Args:
        posterior: The fit.
        edges_khz: The rising edges of the bands, in kHz. The last may be infinite.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    bands = list(zip(edges_khz[:-1], edges_khz[1:], strict=True))
    if not bands or not all(low < high for low, high in bands):
        raise InputError(f"edges_khz is {edges_khz}, but must be at least two rising values.")
    ax = labelled(ax, "size of the coupling (kHz)", "number of spins")
    size = np.hypot(posterior.draws["a_par_khz"], posterior.draws["a_perp_khz"])
    for index, (low, high) in enumerate(bands):
        inside = ((low <= size) & (size < high)).sum(axis=-1)
        values, counts = np.unique(inside, return_counts=True)
        area = 250 * counts / inside.size
        ax.scatter(np.full(values.size, index), values, area, color=BLUE, lw=0, clip_on=False)
    names = [f"{low:g}–{high:g}" if np.isfinite(high) else f"≥ {low:g}" for low, high in bands]
    ax.set_xticks(range(len(bands)), names)
    top = max(ax.get_ylim()[1], 1)
    ax.set(xlim=(-0.5, len(bands) - 0.5), ylim=(-0.07 * top, 1.05 * top))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    return ax


def positions(posterior: FitRecord, spins: Sequence[int] | None = None, *, ax: Any = None) -> Axes:
    """The candidate sites of spins in space, on 3-D axes. A spin sits on one of its sites.

    Args:
        posterior: The fit.
        spins: Numbers from `spins()`. The default is the likely spins that are best placed.
        ax: The 3-D axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    rows = spin_rows(posterior, LIKELY if spins is None else 0)
    choices = rows["positions_ang"].map(len).astype(int)
    if spins is None:
        spins = sorted(choices[choices > 0].nsmallest(len(SERIES)).index)
    elif unplaced := [spin for spin in np.ravel(spins).tolist() if not choices.get(spin)]:
        raise InputError(f"Spin {unplaced[0]!r} has no candidate positions in spins().")
    rows = rows.loc[np.ravel(spins)]
    if ax is None:
        ax = new_axes(size=(6.4, 5.6), subplot_kw={"projection": "3d"})
    if ax.name != "3d":
        raise InputError('positions needs 3-D axes: make them with add_subplot(projection="3d").')
    reach = 5.0
    for index, row in enumerate(rows.itertuples()):
        places, (turn, colour) = np.array(row.positions_ang), divmod(index, len(SERIES))
        reach = max(reach, np.abs(places).max())
        style = {"color": SERIES[colour], "alpha": 0.3 + 0.7 * row.probability, "ms": 5}
        ax.plot(*places.T, "osD^v"[turn % 5], label=f"spin {row.Index}", **style)
    ax.plot([0, 0], [0, 0], [-reach, reach], color=GREY, lw=0.8, label="defect axis")
    if rows.empty:
        ax.set_title("No spin has a candidate site")
    limits = dict.fromkeys(("xlim", "ylim", "zlim"), (-reach, reach))
    ax.set(xlabel="x (Å)", ylabel="y (Å)", zlabel="z (Å)", **limits)
    ax.set_box_aspect((1, 1, 1), zoom=0.85)
    ax.legend(loc="upper left", frameon=False, fontsize="small", ncols=1 + len(rows) // 20)
    return ax


def detectability(
    posterior: FitRecord, *, isotope: Isotope | str | None = None, ax: Axes | None = None
) -> Axes:
    """Where one more spin would have been seen, with the likely spins on top.

    Args:
        posterior: The fit.
        isotope: That of the added spin. By default it is the first of the sites.
        ax: The axes to draw on. By default they are on a new figure.

    Returns:
        The axes.
    """
    chart, ax = (
        detectability_chart(posterior, None, None, isotope),
        labelled(ax, _a_par_label(posterior), A_PERP),
    )
    a_par, a_perp = chart["a_par_khz"].values, chart["a_perp_khz"].values
    zones = {"hidden": "#c4c4c4", "marginal": "#f6e3b4", "would be seen": "#e3f1fa"}
    levels = [-99, np.log(NOTICED_FROM / 6.25), np.log(NOTICED_FROM), 999]
    values = np.log(np.maximum(chart.values, 1e-12))
    ax.contourf(a_par, a_perp, values, levels, colors=list(zones.values()))
    for name, colour in zones.items():
        ax.plot([], [], "s", color=colour, mec=GREY, mew=0.4, ms=8, label=name)
    rows = spin_rows(posterior, LIKELY)
    rows = rows[rows["isotope"] == chart.attrs["isotope"]]
    ax.plot(rows["a_par_khz"], rows["a_perp_khz"], "o", color=BLUE, ms=4, label="found")
    ax.set_xscale("asinh", linear_width=10)
    ax.set_yscale("log")
    ticks = _TICKS_KHZ[:: 2 if a_par[-1] > 1000 else 1]
    plain_numbers(ax.xaxis, sorted([0.0, *ticks, *(-tick for tick in ticks)]))
    plain_numbers(ax.yaxis, [0.1, 0.3, 1.0, 3.0, *_TICKS_KHZ])
    ax.set(xlim=(a_par[0], a_par[-1]), ylim=(a_perp[0], a_perp[-1]))
    legend_above(ax)
    return ax
