import jax
import numpy as np
import pytest
from exactness import assert_biased, assert_exact, mean_misfit, state_misfit
from model import toy
from scipy.optimize import linprog

from benchmarks import oracle
from hmcjax.mcmc.run import Length
from hmcjax.model.wasserstein import squared_distance

ZETA = 0.6
SETTINGS = {
    "default": {"couplings": "table", **toy.FIXED},
    "paper": {"preset": "paper", "decay_us": np.inf, "noise": toy.NOISE},
}


def cheapest_transport(tau, mass, other):
    """W₂² as a linear programme, which knows nothing of quantiles."""
    eye, ones = np.eye(tau.size), np.ones(tau.size)
    margins = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    totals = np.concatenate([mass / mass.sum(), other / other.sum()])
    return linprog((np.subtract.outer(tau, tau) ** 2).ravel(), A_eq=margins, b_eq=totals).fun


@pytest.fixture(scope="module")
def exact_log_likelihood():
    """Of each of the toy's sets, by the documented formula."""
    tau, dips = toy.TRACE.tau_us, np.maximum(1 - toy.TRACE.signal, 0)
    models = np.maximum(1 - oracle.signal(toy.BATHS, toy.TRACE, toy.SITES), 0)
    masses = [model if model.any() else np.ones(tau.size) for model in models]
    distances = np.array([cheapest_transport(tau, dips, mass) for mass in masses])
    scale = np.sum(dips**2) / (np.ptp(tau) ** 2 / 12)
    return (1 - ZETA) * toy.set_log_likelihood() - ZETA * scale * distances / (2 * toy.NOISE**2)


def test_distance_with_unsorted_repeated_and_massless_points():
    rng = np.random.default_rng(0)
    tau = rng.integers(1, 20, (10, 16)) / 2
    mass, other = rng.exponential(size=(2, 10, 16)) * (rng.random((2, 10, 16)) < 0.7)
    expected = [cheapest_transport(*row) for row in zip(tau, mass, other, strict=True)]
    found = jax.jit(jax.vmap(squared_distance))(tau, mass, other)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("schedule", SETTINGS)
def test_no_weight_is_exactly_the_gaussian_likelihood(schedule):
    plain = toy.problem_of(**SETTINGS[schedule])
    problem = toy.problem_of(**SETTINGS[schedule], wasserstein=0.0)
    assert not problem.model.has_correction
    log_likelihood, correction = toy.evaluate(problem, toy.as_point(problem, toy.BATHS))
    np.testing.assert_array_equal(correction, 0)
    np.testing.assert_array_equal(
        log_likelihood, toy.evaluate(plain, toy.as_point(plain, toy.BATHS))[0]
    )
    np.testing.assert_allclose(log_likelihood, toy.set_log_likelihood(), atol=1e-3)


@pytest.mark.parametrize(
    ("schedule", "length"), [("default", Length(4, 30, 240)), ("paper", Length(4, 3, 160))]
)
def test_draws_match_enumeration(schedule, length, exact_log_likelihood):
    problem = toy.problem_of(**SETTINGS[schedule], wasserstein=ZETA)
    draws, statistics = toy.sample(problem, problem.schedule, length)
    sets = toy.set_numbers(draws.point)
    np.testing.assert_allclose(draws.log_likelihood, exact_log_likelihood[sets], atol=2e-3)

    def misfits(log_likelihood):
        exact = toy.tempered(toy.set_prior(), log_likelihood, statistics.betas)
        return state_misfit(sets, exact), mean_misfit(toy.OCCUPIED[sets], exact @ toy.OCCUPIED)

    assert_exact(*misfits(exact_log_likelihood))
    assert_biased(*misfits((1 - ZETA) * toy.set_log_likelihood()))


def test_the_joint_term_is_the_sum_of_each_traces_own(precision):
    """The second trace is far from the first in τ, so that any mass carried across would show."""
    traces = toy.TRACE, toy.measure([4], np.linspace(900, 930, 40), seed=1, pulses=8)

    def term(traces):
        problem = toy.problem_of(traces, **SETTINGS["default"], wasserstein=ZETA)
        return toy.evaluate(problem, toy.as_point(problem, toy.BATHS))[1]

    own = [
        toy.wasserstein_term(t, oracle.signal(toy.BATHS, t, toy.SITES), toy.NOISE) for t in traces
    ]
    np.testing.assert_allclose(term(traces), ZETA * sum(own), rtol=2e-3)
    np.testing.assert_allclose(term(traces), sum(map(term, traces)), rtol=1e-4)
