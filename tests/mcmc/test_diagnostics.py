import warnings

import numpy as np
import pytest

from hmcjax.errors import InputError
from hmcjax.mcmc.diagnostics import constant_chains, effective_size, r_hat


def autoregressive(correlation, shape, seed=0):
    values = np.random.default_rng(seed).normal(size=shape)
    for step in range(1, shape[1]):
        values[:, step] = (
            correlation * values[:, step - 1] + np.sqrt(1 - correlation**2) * values[:, step]
        )
    return values


CASES = {
    "independent": autoregressive(0, (4, 500)),
    "sticky, odd length": autoregressive(0.95, (3, 401)),
    "antithetic": autoregressive(-0.6, (2, 300)),
    "ties": np.round(autoregressive(0.7, (4, 300))),
    "one chain apart": autoregressive(0.3, (4, 200)) + [[0], [0], [0], [2]],
    "one chain wider": autoregressive(0.3, (4, 200)) * [[1], [1], [1], [5]],
    "short": autoregressive(0.5, (2, 12)),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_arviz(name):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    assert r_hat(CASES[name]) == pytest.approx(float(arviz.rhat(CASES[name])), rel=1e-9)
    assert effective_size(CASES[name]) == pytest.approx(float(arviz.ess(CASES[name])), rel=1e-6)


def test_effective_size_of_an_autoregressive_chain_is_the_known_one():
    size = effective_size(autoregressive(0.8, (8, 10_000)))
    assert size == pytest.approx(80_000 * 0.2 / 1.8, rel=0.12)


def test_a_chain_that_never_moves_counts_as_one_draw():
    assert effective_size(np.full((4, 500), 7)) == 4
    values = autoregressive(0, (2, 1000))
    values[0] = 0
    assert constant_chains(values).tolist() == [True, False]
    assert effective_size(values) <= effective_size(values[1:]) + 1


def test_resting_chains_disagree_only_when_they_rest_apart():
    assert r_hat(np.full((4, 50), 7)) == 1
    assert r_hat(np.full((2, 50), [[7], [8]])) == np.inf


def test_one_chain_is_judged_by_its_halves():
    assert r_hat(autoregressive(0, (1, 400))) < 1.02
    assert r_hat(autoregressive(0, (1, 400)) + np.linspace(0, 5, 400)) > 1.3


@pytest.mark.parametrize("measure", [r_hat, effective_size])
def test_too_little_to_judge_gives_nan(measure):
    assert np.isnan(measure([[1.0, 2.0, 3.0]]))
    assert np.isnan(measure([[1.0, 2.0, 3.0, np.nan, 5.0]]))
    with pytest.raises(InputError, match="chain, draw"):
        measure([1.0, 2.0, 3.0, 4.0])
