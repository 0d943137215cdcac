"""Bagging: fit resampled data, and see which spins come back."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hmcjax.fitting.followup import match_rows, refit, settings_of
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import require_whole
from hmcjax.physics.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

FEWEST_RESAMPLES = 2
_LISTED_FROM, _FOUND_FROM = 0.2, 0.5
_DRAWS = 400
_COUPLINGS = ("a_par_khz", "a_perp_khz")


def resampled(trace: Trace, rng: np.random.Generator) -> Trace:
    """As many points, drawn with replacement."""
    return trace[np.sort(rng.integers(len(trace), size=len(trace)))]


def _recurrence(posterior: Posterior, rows: "pd.DataFrame", fit: Posterior) -> np.ndarray:
    """Each row's probability in `fit` and, if it is found there, its A∥ and A⊥: (row, 3)."""
    draws, found = fit.flat_draws(_DRAWS), np.full((len(rows), 3), np.nan)
    for row, slots in enumerate(match_rows(posterior, rows, draws).T):
        held = slots >= 0
        found[row, 0] = held.mean()
        if held.mean() >= _FOUND_FROM:
            found[row, 1:] = [np.median(draws[name][held, slots[held]]) for name in _COUPLINGS]
    return found


def bag(
    posterior: Posterior,
    resamples: int = 8,
    *,
    effort: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit `resamples` bootstrap copies of the traces as one batch, and say how stable each spin is.

    Args:
        posterior: The fit to check.
        resamples: The number of copies: 8 by default, and at least 2.
        effort: That of each refit. By default the run's own, as are all other settings.
        seed: Fixes the copies and their fits: 0 by default.
        progress: Show a progress bar in a terminal or notebook, as by default.

    Returns:
        A row for each spin of `posterior.spins(0.2)`. `stability` is the share of refits that find
        it with a probability of 0.5 or more, and `bagged_probability` its mean probability over
        all. Each refit searches afresh, so that one is not lowered for an unsettled spin.
        The spreads are the standard deviations of its couplings between the refits that
        find it. Keep the table with `posterior.with_extra("stability", table)`.
    """
    import pandas as pd

    settings = settings_of(posterior)
    settings = settings if effort is None else replace(settings, effort=effort)
    require_whole("The number of resamples", resamples, FEWEST_RESAMPLES)
    require_whole("seed", seed, 0)
    rng = np.random.default_rng([seed, 3])
    problems = [
        Problem(tuple(resampled(t, rng) for t in posterior.traces), posterior.sites, settings)
        for _ in range(resamples)
    ]
    rows = posterior.spins(_LISTED_FROM)
    fits = refit(problems, seed, progress) if len(rows) else ()
    found = np.reshape([_recurrence(posterior, rows, fit) for fit in fits], (resamples, -1, 3))
    probability, a_par, a_perp = (pd.DataFrame(values) for values in np.moveaxis(found, 2, 0))
    table = rows[["isotope", *_COUPLINGS, "probability"]].reset_index()
    return table.assign(
        stability=(probability >= _FOUND_FROM).mean(),
        bagged_probability=probability.mean(),
        a_par_spread_khz=a_par.std(),
        a_perp_spread_khz=a_perp.std(),
        refits=resamples,
    )
