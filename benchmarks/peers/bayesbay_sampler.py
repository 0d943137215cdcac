"""BayesBay on the change points of examples/change_points.py, with its own moves.

BayesBay's priors are independent, and uniform in k. So the rest of Green's prior goes into the
log-likelihood, which is right for a chain that is not tempered.
"""

import math
import random
import time

import numpy as np
from bayesbay import BayesianInversion, State
from bayesbay.likelihood import LogLikelihood
from bayesbay.parameterization import Parameterization, ParameterSpace
from bayesbay.prior import CustomPrior, UniformPrior

MEAN_RATE, MEAN_COUNT, MOST_CHANGES = 1 / 200, 3, 6
# Steps of about the posterior's width: in a rate a day, and as a share of the span.
RATE_STEP, PLACE_STEP = 0.0012, 0.04
THIN, BATCH = 20, 2_000  # iterations between kept draws, and between looks at the clock


def _rate_prior(name: str) -> CustomPrior:
    return CustomPrior(
        name,
        log_prior=lambda rate, _=None: -rate / MEAN_RATE if rate > 0 else -math.inf,
        sample=lambda _=None: random.expovariate(1 / MEAN_RATE),
        perturb_std=RATE_STEP,
    )


def sample_change_points(
    days: np.ndarray, span: float, *, seed: int, seconds: float = math.inf, batches: int = 10**9
) -> tuple[np.ndarray, float]:
    """One chain's number of change points at each kept draw, and the seconds that it took."""
    random.seed(seed)
    np.random.seed(seed)
    days = np.sort(days)

    def log_likelihood(state: State) -> float:
        at, k = state["changes"]["at"], state["changes"].n_dimensions
        order = np.argsort(at)
        edges = np.concatenate([[0], at[order], [span]])
        rates = np.concatenate([state["first"]["rate"], state["changes"]["rate"][order]])
        gaps, before = edges[1:] - edges[:-1], days.searchsorted(edges)
        count = k * math.log(MEAN_COUNT) + math.lgamma(2 * k + 2) - 2 * math.lgamma(k + 1)
        fit = (before[1:] - before[:-1]) @ np.log(rates) - rates @ gaps
        return float(fit + count + np.log(gaps / span).sum())

    values = [UniformPrior("at", 0, span, PLACE_STEP * span), _rate_prior("rate")]
    spaces = [
        ParameterSpace("changes", n_dimensions_max=MOST_CHANGES, parameters=values),
        ParameterSpace("first", n_dimensions=1, parameters=[_rate_prior("rate")]),
    ]
    likelihood = LogLikelihood(log_like_func=log_likelihood)
    inversion = BayesianInversion(Parameterization(spaces), likelihood, 1, save_dpred=False)
    chain, began = inversion.chains[0], time.perf_counter()
    hooks = dict.fromkeys(("begin_iteration", "end_iteration"), lambda chain: None)
    for _ in range(batches):
        chain.advance_chain(BATCH, save_every=THIN, verbose=False, **hooks)
        if time.perf_counter() - began >= seconds:
            break
    return np.array(chain.saved_states["changes.n_dimensions"]), time.perf_counter() - began
