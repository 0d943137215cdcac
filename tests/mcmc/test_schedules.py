"""Ladders, the hybrid schedule and the delayed correction are exact at every rung."""

import jax
import numpy as np
import pytest
from exactness import Tampered, assert_biased, assert_exact, state_misfit
from mcmc.toy import BETAS, Toy, site_likelihood

from hmcjax import InputError, mcmc
from hmcjax.mcmc.evidence import stepping_stone
from hmcjax.mcmc.prior import Prior
from hmcjax.mcmc.run import Length, Run
from hmcjax.mcmc.target import Target
from hmcjax.mcmc.tempering import Standing, exchange

pytestmark = pytest.mark.usefixtures("precision")

ODD = Length(ensembles=33, warmup=143, draws=157, thin=3)


def hybrid(**fault):
    walk = mcmc.DiscreteWalk("site", [[1, 2], [0, 2], [0, 1, 3, 4], [2], [2]])
    blocks = [
        mcmc.Block(Tampered(mcmc.RandomWalk("shift"), coldest=fault.get("coldest", 1.0))),
        mcmc.Block(Tampered(mcmc.BirthDeath(), **fault), 3),
        mcmc.Block(Tampered(walk, **fault), 2, swaps=True),
    ]
    return mcmc.Schedule(blocks, mcmc.AdaptiveLadder(rungs=5))


def test_hybrid_schedule_on_the_adaptive_ladder():
    misfit, _, statistics = Toy().run(hybrid(), ODD)
    assert_exact(misfit)
    assert (statistics.round_trips > 0).all()
    assert (statistics.betas[0], statistics.betas[-1]) == (1, 0)
    assert np.ptp(statistics.swaps_accepted / statistics.swaps_tried) < 0.1
    sweeps = ODD.ensembles * ODD.draws * ODD.thin
    assert ([sweeps, 3 * sweeps] == statistics.moves_tried[:2].T).all()
    for fault in ({"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0}):
        assert_biased(Toy().run(hybrid(**fault), ODD).misfit)


def test_rungs_that_move_in_turn_are_all_exact():
    def schedule(**fault):
        blocks = [mcmc.Block(block.move, block.repeats) for block in hybrid(**fault).blocks]
        return mcmc.Schedule(blocks, mcmc.AdaptiveLadder(rungs=8), in_turn=True)

    length = Length(ensembles=33, warmup=100, draws=200, thin=6)
    misfit, _, statistics = Toy().run(schedule(), length)
    assert_exact(misfit)
    sweeps = length.ensembles * length.draws * length.thin
    assert (statistics.moves_tried[0] == sweeps / np.repeat([1, 3, 4], [1, 3, 4])).all()
    assert_biased(Toy().run(schedule(tempered=1.0), length).misfit)
    with pytest.raises(InputError, match="swap only between sweeps"):
        mcmc.Schedule(hybrid().blocks, in_turn=True)


def test_exchanges_alone_carry_the_prior_down_to_the_posterior():
    misfit, _, statistics = Toy().run(hybrid(coldest=0.0), Length(33, 100, 200, 3))
    assert not statistics.moves_accepted[:, :-1].any()
    assert_exact(misfit)


def test_the_evidence_is_within_its_error_and_the_error_is_honest():
    toy, schedule, scores = Toy(), hybrid(), []
    exact = np.log(toy.enumerated(1.0)[2].sum())
    for seed in range(3):
        run = Run([toy.model()], schedule, Length(33, 40, 200, 2), [seed], keep_hot=True)
        run.complete(progress=False)
        _, draws, statistics = run.results()[0]
        for chains in np.split(draws.log_likelihood, 11):
            value, error = stepping_stone(statistics.betas, chains)
            scores.append((value - exact) / error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(len(scores))
    assert abs(np.std(scores) - 1) < 3 / np.sqrt(2 * len(scores))


@pytest.mark.parametrize(
    "ladder", [mcmc.FixedLadder(BETAS, random_pair=True), mcmc.AdaptiveLadder(3)]
)
def test_an_exchange_keeps_every_rung_at_its_target(ladder):
    rng, size, energy = np.random.default_rng(0), 20_000, np.array([-3.0, -1.0, 0.0])
    exact = np.exp(np.outer(BETAS, energy))
    exact /= exact.sum(1, keepdims=True)
    states = np.stack([rng.choice(3, size, p=row) for row in exact], 1)
    rungs = np.tile(np.arange(3, dtype=np.int32), (size, 1))
    standing = Standing(rungs, rungs, 0 * rungs, np.arange(size, dtype=np.int32) % 2)
    inputs = standing, energy[states], rng.random((size, 3)), rng.random((size, 2))
    swap = jax.jit(jax.vmap(lambda *x: exchange(ladder, *x), (None, 0, 0, 0, 0)))

    def misfit(betas):
        replica_at = np.asarray(swap(betas, *inputs)[0].replica_at)
        assert (replica_at != rungs).any(0).all()
        return state_misfit(np.take_along_axis(states, replica_at, 1).reshape(40, -1, 3), exact)

    assert_exact(misfit(np.array(BETAS)))
    assert_biased(misfit(np.zeros(3)))  # every swap is accepted


class Corrected(Target):
    """The toy, with the likelihood of its sites left to the correction."""

    model: mcmc.Model
    prior: Prior
    factor: float

    def start(self, rng, replicas):
        return self.model.start(rng, replicas)

    def evaluate(self, point):
        return self.model.evaluate(point)

    @property
    def has_correction(self):
        return True

    def correction(self, point, cache):
        return self.factor * site_likelihood(point.slots)


def test_a_correction_after_each_short_run_on_a_fixed_ladder():
    toy, length = Toy(), Length(600, 10, 10, 2)
    start, model = toy.exact_points(BETAS, length.ensembles), toy.model(coupled=0.0)
    start.slots.count[:] = 0

    def misfit(factor, **fault):
        block = mcmc.Block(Tampered(mcmc.BirthDeath(), **fault), 6, swaps=True)
        schedule = mcmc.Schedule([block], mcmc.FixedLadder(BETAS))
        return toy.run(schedule, length, start, Corrected(model, model.prior, factor)).misfit

    assert_exact(misfit(1.0))
    assert_biased(misfit(0.0))
    assert_biased(misfit(1.0, tempered=1.0))
