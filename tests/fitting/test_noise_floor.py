"""The floor under inferred noise acts in warm-up, and leaves no trace in the posterior."""

import numpy as np
import pytest

import hmcjax
from benchmarks import oracle
from hmcjax.fitting.updating import pose_update
from hmcjax.mcmc import AdaptiveLadder


def test_kept_draws_have_the_true_likelihood_and_noise(joint):
    draws = joint.flat_draws()
    exact = oracle.log_likelihood(draws, joint.traces, joint.sites)
    np.testing.assert_allclose(draws["log_likelihood"], exact, atol=0.05)
    noise, residual = (np.median(draws[name], axis=0) for name in ("noise", "rms_residual"))
    np.testing.assert_allclose(noise, residual, rtol=0.1)


def test_early_warm_up_rewards_no_fit_below_the_floor(joint):
    """A log-likelihood implies a noise level: the geometric mean over the traces."""

    def implied_over_residual(draws, span):
        points = sum(map(len, joint.traces))
        implied = -draws["log_likelihood"][:, span] / points - 0.5 * np.log(2 * np.pi * np.e)
        return np.exp(np.median(implied - np.log(draws["rms_residual"][:, span]).mean(axis=-1)))

    assert implied_over_residual(joint.warmup, slice(10, 30)) > 1.5
    assert implied_over_residual(joint.draws, slice(None)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("anneal_from", [0.01, 0.5, 1.0])
def test_the_floor_falls_to_nothing_with_the_annealing(joint, problem_of, anneal_from):
    ladder, floor = AdaptiveLadder(anneal_from=anneal_from), problem_of(joint).model.noise_floor
    factors = np.array([ladder.warmup_factor(done) for done in np.linspace(0, 0.75, 4)])
    left = np.asarray(ladder.annealing_left(factors))
    levels = floor.lowered(left).level
    assert levels[0] == pytest.approx(floor.first if anneal_from < 1 else 0)
    assert (np.diff(levels) <= 0).all() and levels[-1] == 0


def test_an_update_that_is_no_surprise_keeps_its_start(fit, first, bath, joint, problem_of):
    again = hmcjax.simulate(bath, first.tau_us, pulses=16, field_gauss=311, noise=0.01, seed=7)
    fresh, update = problem_of(joint), pose_update(fit, again)[0]
    assert update.model.noise_floor.first < 0.2 * fresh.model.noise_floor.first
