"""What the plots share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, NullFormatter, NullLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#555555"
SERIES = (BLUE, RED, GREEN, ORANGE, "#cc79a7", "#56b4e9", "#000000")
A_PAR, A_PERP = "A∥ (kHz)", "A⊥ (kHz)"


def new_axes(rows: int = 1, size: tuple[float, float] = (6.4, 4.2), **options: Any) -> Any:
    """`rows` axes on a new figure of `size` inches."""
    import matplotlib.pyplot as plt

    return plt.subplots(rows, figsize=size, layout="constrained", **options)[1]


def labelled(ax: Axes | None, x: str, y: str) -> Axes:
    """`ax`, or new axes, with these labels and an open frame."""
    axes = new_axes() if ax is None else ax
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plain_numbers(axis: Axis, ticks: list[float] | None = None) -> None:
    """0.01 and 100 on a logarithmic axis, in place of powers of ten."""
    if ticks is not None:
        axis.set_ticks(ticks)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−")))
    axis.set_minor_locator(NullLocator())
    axis.set_minor_formatter(NullFormatter())


def legend_above(ax: Axes) -> None:
    """A legend in one row above the axes, where it hides no data."""
    legend = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        handlelength=1.3,
        handletextpad=0.4,
        columnspacing=1.0,
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
