"""Numbers beside points, which cover neither each other nor the points."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hmcjax.plots.style import BLUE

_FONT_PT, _MARKER_PT = 8.0, 6.0
_DIGIT_WIDTH, _LINE_HEIGHT = 0.66, 1.25  # of the font's size


def _offsets_pt() -> np.ndarray:
    """The places round a point that a label may take, nearest first."""
    rings = []
    for radius in np.arange(9, 200, 3.0):
        angles = np.pi / 4 + np.linspace(0, 2 * np.pi, int(radius), endpoint=False)
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.vstack(rings)


class Numbers(Artist):
    """Numbers the points (point, 2). Places are chosen on drawing, when sizes are known."""

    zorder = 0  # before the labels that it moves

    def __init__(self, ax: Axes, numbers: Iterable[int], points: np.ndarray) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._points = ax, points
        leader = {"arrowstyle": "-", "color": BLUE, "lw": 0.4, "alpha": 0.5, "shrinkA": 0}
        style: dict[str, Any] = {"color": BLUE, "size": _FONT_PT, "ha": "center", "va": "center"}
        style |= {"textcoords": "offset points", "arrowprops": leader, "in_layout": False}
        style["bbox"] = {"pad": 0, "color": "white", "alpha": 0.8, "lw": 0}
        self._labels = [
            ax.annotate(str(number), tuple(point), (6, 6), zorder=6, **style)
            for number, point in zip(numbers, points, strict=True)
        ]

    def draw(self, renderer: Any) -> None:
        """Move each label to the nearest free place within the axes, or hide it if none is."""
        scale, offsets = 72 / self._ax.figure.dpi, _offsets_pt()
        points = scale * self._ax.transData.transform(self._points)
        low, high = scale * self._ax.bbox.get_points()
        taken = [(point, np.full(2, _MARKER_PT)) for point in points]
        for label, point in zip(self._labels, points, strict=True):
            size = _FONT_PT * np.array([_DIGIT_WIDTH * len(label.get_text()) + 0.3, _LINE_HEIGHT])
            places = point + offsets
            places = places[((low + size / 2 <= places) & (places <= high - size / 2)).all(axis=1)]
            centres, sizes = np.transpose(taken, (1, 2, 0))
            label.set_visible(False)
            for some in np.array_split(places, 20):
                gaps = np.abs(some[..., None] - centres) - (size[:, None] + sizes) / 2
                if (free := some[(gaps > 0).any(axis=1).all(axis=1)]).size:
                    label.set(position=tuple(free[0] - point), visible=True)
                    taken.append((free[0], size))
                    break
