"""When a fit has converged. The rule reads the draws and never the clock, so a seed repeats."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.record import LEAST_EFFECTIVE_DRAWS, LEAST_EFFECTIVE_DRAWS_OF_A_SPIN
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import DRAWS_PER_CHUNK, Run, effective_size, r_hat

LARGEST_R_HAT = 1.04  # of the log-likelihood
_FEWEST_DRAWS = 60  # of each ensemble: fewer cannot show a slow drift
# Looking often would favour stopping on a lucky estimate, and tabulating the spins takes time.
_GROWTH_BETWEEN_LOOKS = 1.15


def _looks_at(kept: int) -> bool:
    if kept < _FEWEST_DRAWS or kept % DRAWS_PER_CHUNK:
        return False
    now, before = (int(math.log(n, _GROWTH_BETWEEN_LOOKS)) for n in (kept, kept - DRAWS_PER_CHUNK))
    return now > before


def _likelihood_share(log_likelihood: ArrayLike) -> float:
    if np.ptp(log_likelihood) == 0:  # no spin, and nothing else to infer
        return 1.0
    agreement = (LARGEST_R_HAT - 1) / max(r_hat(log_likelihood) - 1, 1e-9)
    return min(1.0, agreement, effective_size(log_likelihood) / LEAST_EFFECTIVE_DRAWS)


def convergence(problems: Sequence[Problem], run: Run) -> float | None:
    """How far the least converged of the run's problems is, from 0 to 1, or None between looks.

    The log-likelihood must have converged, and then each likely spin.
    """
    from hmcjax.analysis.spin_table import LIKELY, likely_spins

    if not _looks_at(run.progress.done - run.length.warmup):
        return None
    results = run.results()
    share = min(_likelihood_share(late.log_likelihood[..., 0]) for _, late, _ in results)
    if share < 1:
        return 0.9 * share
    for problem, result in zip(problems, results, strict=True):
        table = likely_spins(problem.posterior(result, 0))
        likely = table.effective_draws[table.rows["probability"].to_numpy() >= LIKELY]
        share = likely.min(initial=np.inf) / LEAST_EFFECTIVE_DRAWS_OF_A_SPIN
        if share < 1 or table.disputed.any():
            return 0.9 + 0.09 * min(share, 1.0)
    return 1.0
