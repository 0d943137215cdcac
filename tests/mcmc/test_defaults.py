"""The default schedule chooses moves that suit the model, and its adaptation finds the scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcmc import conjugate
from mcmc.toy import as_given
from scipy import stats

from benchmarks.library import correlated_problem
from hmcjax import InputError, mcmc
from hmcjax.mcmc.engine import Length
from hmcjax.mcmc.evidence import stepping_stone

X = np.linspace(0, 1, 30)


def names(model):
    return [block.move.name for block in mcmc.default_schedule(model).blocks]


def test_gradients_move_what_is_smooth_and_items_split_by_what_adds_up(quick_compilation):
    def steps(point, x):
        height = jnp.where(point.slots.mask, point.slots["height"], 0)
        drift = jnp.abs(x - point.params["kink"]) + jnp.round(4 * point.params["level"])
        return drift + jnp.sum(height * (x[:, None] > point.slots["at"]), axis=1)

    unit = stats.uniform()
    priors = {"params": {"kink": unit, "level": unit}, "slots": {"at": unit, "height": unit}}
    model = mcmc.Model(steps, X, mcmc.Gaussian(0.2), inputs=X, capacity=3, **priors)
    assert mcmc.default_schedule(model).blocks[-1].move.parameters == ("kink", "height")
    assert {"AdaptiveBirth", "WeightedSplit(height)", "MultivariateWalk"} < set(names(model))


def test_a_model_with_no_gradient_gets_the_walk(quick_compilation):
    def looped(point, inputs):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, point.params["x"].sum())

    model = mcmc.Model(looped, 0.0, as_given, params={"x": stats.norm([0, 0])})
    assert names(model) == ["MultivariateWalk", "RandomWalk(x)"]
    with pytest.raises(InputError, match="cannot differentiate"):
        mcmc.sample(model, mcmc.Schedule([mcmc.Hamiltonian()]))


@pytest.mark.parametrize(
    "block",
    [mcmc.Block(mcmc.Hamiltonian()), mcmc.Block(mcmc.MultivariateWalk(), 30)],
    ids=lambda block: block.move.name,
)
def test_thirty_correlated_parameters_of_unlike_scales(block):
    model, mean, covariance = correlated_problem()
    result = mcmc.sample(model, mcmc.Schedule([block], mcmc.FixedLadder([1])))
    errors = (result.draws["weights"] - mean) / np.sqrt(np.diag(covariance))
    assert np.abs(errors.mean(1)).max() < 0.2
    np.testing.assert_allclose(errors.std((0, 1)), 1, atol=0.1)


def test_the_evidence_is_that_of_the_normalised_joint_prior(quick_compilation):
    moves = [mcmc.OnKind(kind, mcmc.BirthDeath()) for kind in conjugate.VALUES]
    moves += [mcmc.Redraw("rate"), mcmc.Redraw("share")]
    draws, statistics = conjugate.run(moves, conjugate.model(), length=Length(100, 0, 50, 4))
    value, error = stepping_stone(statistics.betas, draws.log_likelihood)
    exact = np.log(conjugate.masses(1.0).sum() / conjugate.masses(0.0).sum())
    assert abs(value - exact) < 3 * error < 0.15
