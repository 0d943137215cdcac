"""The moves for users' models are exact at every rung, on kinds, SciPy priors and a joint term.

Each runs alone from exact draws, with something that it can change set to a constant.
"""

import equinox as eqx
import numpy as np
import pytest
from exactness import Tampered, assert_biased, assert_exact
from mcmc import conjugate
from mcmc.toy import BETAS, Toy

from hmcjax import mcmc
from hmcjax.mcmc.engine import Length

pytestmark = pytest.mark.usefixtures("quick_compilation")

CONTROLS = ({"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0})


@pytest.fixture(scope="module")
def model():
    return conjugate.model()


def check(model, *moves, forget=None, controls=CONTROLS, length=conjugate.LENGTH):
    def run(**fault):
        start = conjugate.exact_points(length.ensembles)
        if forget:
            forget(start)
        return conjugate.run([Tampered(move, **fault) for move in moves], model, start, length)

    draws, statistics = run()
    assert_exact(conjugate.misfit(draws.point))
    assert (statistics.moves_accepted > 0.1 * statistics.moves_tried).all()
    assert statistics.nan_count == 0
    for slots in draws.point.kinds.values():
        for k in (0, slots.capacity):
            assert (slots.count == k).any((0, 1)).all()
    for fault in controls:
        assert_biased(conjugate.misfit(run(**fault)[0].point))
    return draws


def forget_params(start):
    start.params["rate"][:], start.params["share"][:] = 2.0, 0.5


def forget_weights(start):
    start.kinds["peaks"]["weight"][:] = 1.0


def forget_counts(start):
    for slots in start.kinds.values():
        slots.count[:] = 1


def test_hamiltonian(model):
    check(
        model,
        mcmc.Hamiltonian(),
        forget=lambda x: (forget_params(x), forget_weights(x)),
        length=Length(100, 20, 10, 1),
    )


@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_hamiltonian_beside_an_index_and_under_a_log_uniform_prior(precision):
    toy, length = Toy(), Length(200, 20, 10, 1)
    start = toy.exact_points(BETAS, length.ensembles)
    start.slots["size"][:] = 0.5

    def misfit(**fault):
        schedule = mcmc.Schedule([Tampered(mcmc.Hamiltonian(), **fault)], mcmc.FixedLadder(BETAS))
        return toy.run(schedule, length, start).misfit

    assert_exact(misfit())
    assert_biased(misfit(hastings=0.0))


def test_multivariate_walk(model):
    check(model, mcmc.MultivariateWalk(), forget=forget_params, length=Length(200, 40, 10, 4))


def test_random_walk_under_scipy_priors(model):
    walks = mcmc.OnKind("peaks", mcmc.RandomWalk("weight")), mcmc.RandomWalk("share")
    check(model, *walks, controls=CONTROLS[:2])


def test_weighted_split(model):
    check(model, mcmc.OnKind("peaks", mcmc.WeightedSplit("weight")))


def test_births_with_many_tries_and_a_joint_prior(model):
    births = mcmc.OnKind("peaks", mcmc.AdaptiveBirth(3)), mcmc.OnKind("steps", mcmc.BirthDeath(3))
    draws = check(model, *births, forget=forget_counts)
    without = eqx.tree_at(lambda m: m.prior.joint.factor, model, 0.0)
    assert_biased(conjugate.misfit(conjugate.run(list(map(Tampered, births)), without)[0].point))
    assert np.isfinite(draws.log_likelihood).all()


def test_adaptive_birth_beside_an_index_and_under_a_log_uniform_prior():
    toy, length = Toy(), Length(400, 20, 10, 6)
    start = toy.exact_points(BETAS, length.ensembles)
    start.slots.count[:] = 0

    def misfit(**fault):
        schedule = mcmc.Schedule([Tampered(mcmc.AdaptiveBirth(), **fault)], mcmc.FixedLadder(BETAS))
        return toy.run(schedule, length, start).misfit

    assert_exact(misfit())
    assert_biased(misfit(hastings=0.0))


class Scattered(mcmc.AdaptiveBirth):
    """As if warm-up had made the births so wide that most round onto a bound."""

    def initial_metric(self, target):
        centre, width = super().initial_metric(target)
        return centre, 100 * width


class Unguarded(Scattered):
    def _can_be_born(self, target, item):
        return np.True_


@pytest.mark.parametrize("tries", [1, 3])
def test_learned_births_that_round_onto_a_bound_are_refused(tries):
    toy, length = Toy(), Length(400, 0, 10, 12)
    start = toy.exact_points(BETAS, length.ensembles)

    def misfit(births):
        return toy.run(mcmc.Schedule([births], mcmc.FixedLadder(BETAS)), length, start).misfit

    assert_exact(misfit(Scattered(tries)))
    assert_biased(misfit(Unguarded(tries)))
