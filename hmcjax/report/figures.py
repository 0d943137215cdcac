"""The report's plots as inline images.

Margins are fixed, since a layout engine would draw each figure twice. Names stay in the page's
text, where the browser has the fonts for them.
"""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hmcjax import plots
from hmcjax.analysis.record import FitRecord
from hmcjax.physics.known import ReferenceSpins

_DPI = 150
_WIDE, _HALF = (9.0, 3.6), (4.5, 3.0)
_POINTS_PER_PANEL, _MOST_PANELS = 700, 4


def _image(plot: Callable[..., Any], size: tuple[float, float], rows: int = 1) -> str:
    figure, (width, height) = Figure(size, _DPI), size
    margins = {"left": 0.8 / width, "right": 1 - 0.15 / width}
    margins |= {"bottom": 0.5 / height, "top": 1 - 0.3 / height, "hspace": 0.08}
    axes = figure.subplots(rows, sharex=True, height_ratios=[3, 1][:rows], gridspec_kw=margins)
    plot(ax=axes)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pixels.save(buffer, "png", compress_level=2)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _fit_panels(posterior: FitRecord, index: int) -> list[str]:
    """A long trace is cut into stretches, or its dips would blur together."""
    tau = np.sort(posterior.traces[index].tau_us)
    most = max(1, _MOST_PANELS // len(posterior.traces))
    parts = np.array_split(tau, np.clip(round(tau.size / _POINTS_PER_PANEL), 1, most))
    draw = partial(plots.fit, posterior, index)
    return [_image(partial(draw, tau_range_us=(part[0], part[-1])), _WIDE, 2) for part in parts]


def _reference(posterior: FitRecord) -> ReferenceSpins | None:
    table = posterior.extras.get("reference", {})
    try:
        return ReferenceSpins(table["a_par_khz"], table["a_perp_khz"])
    except (KeyError, ValueError):
        return None


def figures(posterior: FitRecord) -> dict[str, Any]:
    defaults: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    with matplotlib.rc_context(defaults):
        return {
            "fits": [_fit_panels(posterior, index) for index in range(len(posterior.traces))],
            "couplings": _image(partial(plots.couplings, posterior, _reference(posterior)), _WIDE),
            "k": _image(partial(plots.k, posterior), _HALF),
            "k_by_band": _image(partial(plots.k_by_band, posterior), _HALF),
            "detectability": {
                kind.name: _image(partial(plots.detectability, posterior, isotope=kind), _WIDE)
                for kind in posterior.sites.isotopes
            },
            "errors": _image(partial(plots.errors, posterior), _HALF),
            "ladder": _image(partial(plots.ladder, posterior), _HALF),
        }
