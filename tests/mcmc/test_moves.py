"""Each move alone gives the exact target at every rung, and fails without any term of its ratio.

One move cannot change everything. So many independent ensembles start from exact draws, with
whatever the move can change then set to a constant, from which it must recover.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from exactness import Tampered, assert_biased, assert_exact
from mcmc.toy import BETAS, CAPACITY, Toy

from hmcjax import mcmc
from hmcjax.mcmc.run import Length

LADDER = mcmc.FixedLadder(BETAS, random_pair=True)
LENGTH = Length(ensembles=600, warmup=5, draws=10, thin=8)
NO_HASTINGS, NO_PRIOR, TEMPERED = {"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0}
EVERY_CONTROL = (NO_HASTINGS, NO_PRIOR, TEMPERED)

pytestmark = pytest.mark.usefixtures("precision", "quick_compilation")


def run_alone(move, toy, forget, **fault):
    start = toy.exact_points(BETAS, LENGTH.ensembles)
    if forget == "count":
        start.slots.count[:] = 0
    elif forget == "site":
        start.slots["site"][:] = np.arange(CAPACITY)
    elif forget == "size":
        start.slots["size"][:] = 0.95
    return toy.run(mcmc.Schedule([Tampered(move, **fault)], LADDER), LENGTH, start)


def check_alone(move, forget, controls, toy=None):
    toy = toy or Toy()
    misfit, point, statistics = run_alone(move, toy, forget)
    assert_exact(misfit)
    assert (statistics.moves_accepted > 0.05 * statistics.moves_tried).all()
    assert statistics.nan_count == 0
    for k in (0, CAPACITY):
        assert (point.slots.count == k).any((0, 1)).all()
    for fault in controls:
        assert_biased(run_alone(move, toy, forget, **fault).misfit)


def test_random_walk_with_reflection():
    # The radius exceeds the width of the prior, so steps fold at both ends.
    check_alone(mcmc.RandomWalk("size", 1.2), "size", [NO_PRIOR])


def test_random_walk_in_the_logarithm():
    check_alone(mcmc.RandomWalk("size"), None, EVERY_CONTROL)


def test_discrete_walk_within_a_radius_and_by_table():
    # Both graphs have a hub of four neighbours, so they share one compiled scan.
    positions = [[0, 0], [1, 0], [0.6, 0.7], [-0.1, 1], [-0.7, -0.7]]
    check_alone(mcmc.DiscreteWalk.within("site", positions, 1.1), "site", EVERY_CONTROL)
    table = [[2, 1], [2, 0], [0, 1, 3, 4], [2], [2]]
    check_alone(mcmc.DiscreteWalk("site", table), None, [NO_HASTINGS])


def test_redraw():
    check_alone(mcmc.Redraw("site"), "site", EVERY_CONTROL)


@pytest.mark.parametrize("value", ["site", "size"])
def test_birth_and_death(value):
    check_alone(mcmc.BirthDeath(), "count", EVERY_CONTROL, Toy((value,)))


def create(auxiliary, rest):
    return {"site": auxiliary["site"], "size": auxiliary["root"] ** (2 + rest.slots.count / 2)}


def root_of(item, rest):
    return {"site": item["site"], "root": item["size"] ** (1 / (2 + rest.slots.count / 2))}


class StatedJacobian(eqx.Module):
    factor: float

    def __call__(self, auxiliary, rest):
        power = 2 + rest.slots.count / 2
        return self.factor * jnp.log(power * auxiliary["root"] ** (power - 1))


def test_birth_through_a_transformation_with_its_jacobian():
    auxiliary = {"site": mcmc.Categorical(5, [3, 1, 2, 2, 1]), "root": mcmc.Uniform(0.3, 1)}
    birth = mcmc.Birth(create, root_of, auxiliary, StatedJacobian(1.0))
    check_alone(birth, "count", EVERY_CONTROL)
    without = mcmc.Birth(create, root_of, auxiliary, StatedJacobian(0.0))
    assert_biased(run_alone(without, Toy(), "count").misfit)


def split(item, auxiliary):
    size, share = item["size"], auxiliary["share"]
    first = {"site": item["site"], "size": size * share}
    return first, {"site": auxiliary["site"], "size": 1 - (1 - size) * share}


def merge(first, second):
    # The absolute value maps both orders of a pair to one origin, and only one may merge.
    share = 1 - jnp.abs(second["size"] - first["size"])
    item = {"site": first["site"], "size": first["size"] / share}
    return item, {"site": second["site"], "share": share}


class ScaledSplit(mcmc.SplitMerge):
    factor: float

    def __init__(self, *arguments, factor=1.0):
        super().__init__(*arguments)
        self.factor = factor

    def _log_jacobian(self, *arguments):
        return self.factor * super()._log_jacobian(*arguments)


def test_split_and_merge_with_an_automatic_jacobian():
    auxiliary = {"site": mcmc.Categorical(5), "share": mcmc.Uniform(0.1, 1)}
    check_alone(ScaledSplit(split, merge, auxiliary), None, EVERY_CONTROL)
    without = ScaledSplit(split, merge, auxiliary, factor=0.0)
    assert_biased(run_alone(without, Toy(), None).misfit)
