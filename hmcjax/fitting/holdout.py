"""A check of predictions: fit again without some points, and predict them."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from hmcjax.errors import InputError
from hmcjax.fitting.followup import refit, settings_of, trace_labels
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import require_whole
from hmcjax.model.nuisance import GAUSSIAN_DOF
from hmcjax.physics.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

CHOICES = ("random", "longest")
FEWEST_FITTED = 4
_LEVEL = 0.95
_DRAWS = 200


def split(
    posterior: Posterior, fraction: float, points: str, seed: int
) -> list[tuple[Trace, Trace]]:
    """The fitted and the held-out part of each trace."""
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise InputError(
            f"The fraction to hold out is {fraction!r}, but must be between 0 and 1, such as 0.2."
        )
    if points not in CHOICES:
        raise InputError(f"points is {points!r}. Choose from {', '.join(map(repr, CHOICES))}.")
    require_whole("seed", seed, 0)
    rng, parts = np.random.default_rng([seed, 2]), []
    for trace in posterior.traces:
        count = max(1, round(fraction * len(trace)))
        # In a sweep over the number of pulses, the longest points are those with the most.
        length = trace.tau_us if np.ptp(trace.tau_us) else trace.pulses
        rank = length if points == "longest" else rng.permutation(len(trace))
        held = rank >= np.sort(rank)[-count]
        if (left := np.count_nonzero(~held)) < FEWEST_FITTED:
            raise InputError(
                f"Holding out {fraction:g} of {trace.name} leaves {left} of its {len(trace)} "
                f"points, and a fit needs {FEWEST_FITTED}. Hold out less, or other points."
            )
        parts.append((trace[~held], trace[held]))
    return parts


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def predictive_scores(fit: Posterior, index: int, held: Trace) -> dict[str, float]:
    """How well `fit` predicts more points of its trace `index`, with their noise."""
    from scipy import stats
    from scipy.special import logsumexp

    from hmcjax.analysis.prediction import drawn_signals

    fitted, draws = fit.traces[index], fit.flat_draws(_DRAWS)
    signals = drawn_signals(fit, held, index, _DRAWS)
    scale = draws["noise"][:, index, None]
    if "correlation" in draws:  # a point without its neighbours has their share of the misfit too
        scale = scale / np.sqrt(1 - np.minimum(draws["correlation"][:, index, None] ** 2, 0.99))
    if held.noise is not None and fitted.noise is not None:
        scale = scale * held.noise / np.median(fitted.noise)
    predictive = stats.t(np.minimum(draws["dof"][:, index, None], GAUSSIAN_DOF), signals, scale)
    quantile = predictive.cdf(held.signal).mean(axis=0)
    log_density = logsumexp(predictive.logpdf(held.signal), axis=0) - np.log(len(signals))
    level, spread = fitted.signal.mean(), fitted.signal.std()
    trivial = stats.norm.logpdf(held.signal, level, spread).mean() if spread else np.nan
    return {
        "rms": _rms(held.signal - signals.mean(axis=0)),
        "rms_fitted": float(fit.residual_rms()[index]),
        "rms_trivial": _rms(held.signal - level),
        "coverage": float(np.mean(np.abs(quantile - 0.5) <= _LEVEL / 2)),
        "log_density": float(log_density.mean()),
        "log_density_trivial": float(trivial),
    }


def hold_out(
    posterior: Posterior,
    fraction: float = 0.2,
    *,
    points: str = "random",
    effort: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit again without a `fraction` of each trace, and say how well the rest predicts it.

    Args:
        posterior: The fit to check.
        fraction: The share of the points to hold out: 0.2 by default.
        points: Hold out "random" points (the default), or those at the "longest" τ. In a sweep
            at one τ, those are the points with the most pulses.
        effort: That of the refit. By default the run's own, as are all other settings.
        seed: Fixes the choice of points and the refit: 0 by default.
        progress: Show a progress bar in a terminal or notebook, as by default.

    Returns:
        A row for each trace. `rms` is the error on the held-out points, to be set against
        `rms_fitted` and against `rms_trivial`, that of the fitted points' mean. `coverage` is
        the share inside the 95% predictive band, and `log_density` the mean log predictive
        density of a point. Keep it with `posterior.with_extra("held_out", table)`.
    """
    import pandas as pd

    settings = settings_of(posterior)
    settings = settings if effort is None else replace(settings, effort=effort)
    fitted, held = zip(*split(posterior, fraction, points, seed), strict=True)
    (fit,) = refit([Problem(fitted, posterior.sites, settings)], seed, progress)
    return pd.DataFrame(
        {"trace": label, "points": points, "count": len(part), **predictive_scores(fit, at, part)}
        for at, (label, part) in enumerate(zip(trace_labels(held), held, strict=True))
    )
