"""`sample` from end to end, on a linear model whose posterior and evidence are Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exactness import assert_exact, mean_misfit
from scipy import stats

from hmcjax import mcmc
from hmcjax.errors import FitWarning, InputError
from hmcjax.mcmc.evidence import stepping_stone

X = np.linspace(-1, 1, 11)
DESIGN = np.stack([np.ones_like(X), X], 1)
NOISE, WIDTHS = 0.3, np.array([2.0, 1.0])
DATA = 0.5 - 0.8 * X + np.random.default_rng(0).normal(0, NOISE, X.size)
SHORT = {"ensembles": 3, "warmup": 13, "draws": 7, "thin": 2}


def line(point, inputs):
    offset, slope = point.params["line"]
    return jnp.where(offset < inputs["broken_from"], offset + slope * inputs["x"], jnp.nan)


def linear(data=DATA, noise=NOISE, broken_from=np.inf, prior=mcmc.Normal):
    inputs, params = {"x": X, "broken_from": broken_from}, {"line": prior(0, WIDTHS)}
    return mcmc.Model(line, data, mcmc.Gaussian(noise), inputs=inputs, params=params)


def short_run(model, *arguments, **settings):
    with pytest.warns(FitWarning):
        return mcmc.sample(model, *arguments, **SHORT | settings)


@pytest.fixture(scope="module")
def result():
    return mcmc.sample(linear(), ensembles=3, thin=2)


def test_the_posterior_is_the_closed_form(result):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / NOISE**2 + np.diag(WIDTHS**-2))
    errors = result.draws["line"][:, :, None] - covariance @ DESIGN.T @ DATA / NOISE**2
    assert_exact(mean_misfit(errors, 0.0), mean_misfit(errors**2, np.diag(covariance)))
    assert set(result.draws) == {"line", "log_likelihood"}
    assert result.warnings == ()
    assert list(result.diagnostics().index) == ["line[0]", "line[1]", "log_likelihood"]


def test_the_evidence_is_the_closed_form(result):
    covariance = DESIGN * WIDTHS**2 @ DESIGN.T + NOISE**2 * np.eye(X.size)
    value, error = result.evidence()
    assert abs(value - stats.multivariate_normal(cov=covariance).logpdf(DATA)) < 3 * error < 0.15


def test_predictions_for_other_inputs(result):
    predicted = result.predict({"x": [0.0, 2.0], "broken_from": np.inf}, draws=10**6)
    expected = result.draws["line"].reshape(-1, 2) @ [[1, 1], [0, 2]]
    np.testing.assert_allclose(predicted, expected, atol=1e-5)
    assert result.predict(draws=7).shape == (7, X.size)


def test_one_seed_gives_one_set_of_draws():
    first, again, other = (short_run(linear(), seed=seed).draws["line"] for seed in (1, 1, 2))
    assert first.shape == (3, 7, 2)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_thinning_keeps_every_nth_sweep():
    every, third = (short_run(linear(), warmup=0, draws=33 // n, thin=n) for n in (1, 3))
    np.testing.assert_allclose(third.draws["line"], every.draws["line"][:, 2::3], atol=1e-6)


def test_a_second_fit_of_the_same_shape_compiles_nothing(result, caplog):
    with jax.log_compiles():
        short_run(linear(DATA + 1, 0.5), seed=3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_nan_is_rejected_counted_and_reported():
    with pytest.warns(FitWarning) as caught:
        result = mcmc.sample(linear(broken_from=0.5), **SHORT)
    count = result.statistics.nan_count
    assert count > 0 and f"number for {count:,} rejected proposals" in str(caught[0].message)
    assert (result.draws["line"][..., 0] < 0.5).all()
    assert np.isfinite(result.draws["log_likelihood"]).all()


def test_a_given_start_is_used():
    result = short_run(linear(), start={"line": [40.0, 0.0]}, warmup=0, draws=1, thin=1)
    assert (result.draws["line"][..., 0] > 20).all()


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        ({"broken_from": -np.inf}, None, "zero probability.*nan at all of"),
        ({"broken_from": 0.5}, {"line": [1, 0]}, "zero probability: the log-likelihood is nan"),
        ({}, {"line": [np.inf, 0]}, "zero probability: the prior rules out"),
        ({}, {"line": 1}, r"shape \(\), but needs \(2,\)"),
        ({}, {"lime": 1}, r"the parameters are \['line'\]"),
    ],
)
def test_a_bad_start_is_refused(model, start, message):
    with pytest.raises(InputError, match=message):
        mcmc.sample(linear(**model), start=start, **SHORT)


def test_a_run_out_of_time_says_that_it_is_no_posterior():
    result = short_run(linear(), time_budget_s=1e-9)
    assert "ran out of time within warm-up" in result.warnings[0]
    with pytest.raises(InputError, match="stopped in warm-up"):
        result.evidence()


def test_an_improper_prior_has_a_posterior_but_no_evidence():
    result = mcmc.sample(linear(prior=mcmc.Flat), ensembles=3, warmup=200, draws=500, thin=2)
    assert result.statistics.betas[-1] > 0
    assert_exact(mean_misfit(result.draws["line"][:, :, None], np.linalg.lstsq(DESIGN, DATA)[0]))
    with pytest.raises(InputError, match="prior of line is improper"):
        result.evidence()


def test_the_evidence_needs_a_ladder_that_reaches_the_prior_in_small_steps():
    log_likelihood = np.random.default_rng(0).normal(0, 100, (2, 100, 2))
    with pytest.raises(InputError, match="ends at β = 0.5"):
        stepping_stone(np.array([1, 0.5]), log_likelihood)
    with pytest.warns(FitWarning, match="more rungs"):
        stepping_stone(np.array([1, 0.0]), log_likelihood)


def test_questions_that_do_not_apply_are_refused(result):
    for ask in (result.k_probabilities, result.model_probabilities, lambda: result.given(k=1)):
        with pytest.raises(InputError, match="no slots|one model"):
            ask()
