"""Comparing draws with an exact answer at every rung, and breaking moves on purpose.

    _, draws, statistics = run.results()[0]            # of a Run with keep_hot=True
    misfit = state_misfit(labels, exact)               # (chain, draw, rung) against (rung, state)
    assert_exact(misfit)

A misfit is the worst error at each rung over the largest that Monte Carlo noise allows, so an
exact sampler stays below 1. For the negative control, run `Tampered(move, hastings=0.0)` in place
of `Tampered(move)`, which compiles nothing new, and call `assert_biased`.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy import stats

from hmcjax.mcmc.move import Move

FALSE_ALARM = 1e-4  # the chance that an exact sampler fails one comparison
FEWEST_BATCHES = 32
FEWEST_VISITS = 30  # states expected less often are pooled, since their errors are not Gaussian
COARSEST_ERROR = 0.1  # in standard deviations of one draw


def _batches(values):
    """(batch, draw, ...): whole chains if there are many, else equal pieces of them."""
    chains, draws = values.shape[:2]
    pieces = min(math.ceil(FEWEST_BATCHES / chains), draws)
    length = draws // pieces
    return values[:, draws - pieces * length :].reshape(chains * pieces, length, *values.shape[2:])


def _limit(batches, comparisons):
    return stats.t.isf(FALSE_ALARM / (2 * comparisons), batches - 1)


def mean_misfit(values, exact):
    """For `values` (chain, draw, rung, ...) whose means should be `exact` (rung, ...)."""
    values = np.asarray(values, float)
    means = _batches(values).mean(1)
    error = means.std(0, ddof=1) / math.sqrt(len(means))
    spread = values.std((0, 1))
    assert (spread > 0).all(), "A quantity never changes, so it has no Monte Carlo error."
    assert (error < COARSEST_ERROR * spread).all(), "The run is too short to show a bias."
    scores = np.abs(means.mean(0) - exact) / error
    return scores.reshape(len(scores), -1).max(1) / _limit(len(means), scores.size)


def state_misfit(states, exact):
    """For whole-number `states` (chain, draw, rung) with probabilities `exact` (rung, state)."""
    batches, exact = _batches(np.asarray(states).astype(int)), np.asarray(exact, float)
    count, length, rungs = batches.shape
    assert len(exact) == rungs and np.allclose(exact.sum(1), 1)
    assert batches.min() >= 0 and batches.max() < exact.shape[1]
    scores = []
    for labels, probability in zip(np.moveaxis(batches, 2, 0), exact, strict=True):
        shares = np.stack([np.bincount(row, minlength=probability.size) for row in labels]) / length
        impossible = shares[:, probability == 0].any()
        scores.append(np.inf if impossible else _worst_state(shares, probability, length))
    return np.array(scores) / _limit(count, np.count_nonzero(exact))


def _worst_state(shares, probability, length):
    count, seen = len(shares), shares.mean(0)
    # What one draw is worth, from the states taken together: rare ones cannot tell on their own.
    draws = min(count * length, count * (seen @ (1 - seen)) / max(shares.var(0).sum(), 1e-300))
    draws = draws or count * length
    assert draws > COARSEST_ERROR**-2, f"{draws:.0f} effective draws cannot show a bias."
    rare = probability * draws < FEWEST_VISITS
    shares = np.column_stack([shares[:, ~rare], shares[:, rare].sum(1)])
    probability = np.append(probability[~rare], probability[rare].sum())
    least = np.maximum(probability * (1 - probability), FEWEST_VISITS / draws) / draws
    variance = np.maximum(shares.var(0, ddof=1) / count, least)
    return (np.abs(shares.mean(0) - probability) / np.sqrt(variance)).max()


def assert_exact(*misfits):
    worst = np.max(misfits, axis=0)
    assert (worst < 1).all(), f"Misfit by rung is {np.round(misfits, 2)}, but must stay below 1."


def assert_biased(*misfits):
    assert np.max(misfits) > 1, f"The control went unnoticed: misfit {np.round(misfits, 2)}."


class Tampered(Move):
    """`move` with a term of its acceptance ratio scaled. The defaults leave it as it is.

    Give floats, which are traced, so that a control shares the compiled scan of its test.
    """

    move: Move
    hastings: float = 1.0  # the factor on the move's own log ratio
    prior: float = 1.0  # the factor on the log prior ratio
    tempered: float = 0.0  # 1.0 wrongly multiplies the move's log ratio by β
    coldest: float = 1.0  # the move is off at any β above this

    def uniforms(self, target):
        return self.move.uniforms(target)

    def prepare(self, key, target):
        return self.move.prepare(key, target)

    def check(self, target):
        self.move.check(target)

    def initial_metric(self, target):
        return self.move.initial_metric(target)

    def measure(self, proposal, accepted):
        return self.move.measure(proposal, accepted)

    def empty_moments(self, target):
        return self.move.empty_moments(target)

    def adapted_metric(self, metric, moments, gain):
        return self.move.adapted_metric(metric, moments, gain)

    @property
    def target_rate(self):
        return self.move.target_rate

    @property
    def name(self):
        return self.move.name

    def propose(self, context, state, target):
        proposal = self.move.propose(context, state, target)
        log_prior = target.prior.log_change(state.point, proposal.point, proposal.touched)
        factor = self.hastings * (1 + self.tempered * (context.beta - 1))
        log_ratio = factor * proposal.log_ratio + (self.prior - 1) * log_prior
        possible = (proposal.log_ratio + log_prior > -jnp.inf) & (context.beta <= self.coldest)
        return replace(proposal, log_ratio=jnp.where(possible, log_ratio, -jnp.inf))
