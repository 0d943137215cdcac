"""The moves of continuous couplings keep the posterior at every rung, and the prior at β = 0.

The reference is importance sampling from the prior. One move cannot reach every state, so it is
tested from exact starts, from which its controls must drift away in the same number of steps.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exactness import Tampered, assert_biased, assert_exact, mean_misfit
from model import toy

from benchmarks import oracle
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.run import Length
from hmcjax.mcmc.schedule import Block
from hmcjax.model.moves.local import CouplingWalk
from hmcjax.model.moves.pairs import PairMove
from hmcjax.model.moves.tiles import TileHeatBath

LENGTH = Length(ensembles=256, warmup=0, draws=10, thin=4)
PRIOR_DRAWS = 200_000
STEP_SCALE = 6.0


class ScaledJacobian(Tampered):
    """A pair move with its Jacobian, the A⊥ of the merged spin, raised to a power."""

    power: float = 1.0

    def propose(self, context, state, target):
        proposal = super().propose(context, state, target)
        old, new, first = state.point.slots, proposal.point.slots, proposal.touched[0]
        merged = jnp.maximum(old["a_perp_khz"][first], new["a_perp_khz"][first])
        change = (self.power - 1) * (new.count - old.count) * jnp.log(merged)
        return replace(proposal, log_ratio=proposal.log_ratio + change)


def features(draws, log_likelihood):
    """Quantities that do not depend on slot order, (draw, feature)."""
    a_par, a_perp, held = draws["a_par_khz"], draws["a_perp_khz"], np.isfinite(draws["a_par_khz"])
    own = oracle.on_sites(draws["site"], toy.SITES)
    regions = [a_par < edge for edge in (-30, -8, 5, 15, 30)]
    regions += [a_perp < edge for edge in (5, 15, 25, 50)]
    regions += [held & (draws["isotope"] == 1), np.abs(a_par - np.roll(a_par, 1, axis=1)) < 4]
    if (draws["site"] >= 0).any():
        regions += [held & (toy.SITES.orbit[draws["site"]] == orbit) for orbit in range(4)]
        regions.append(np.hypot(a_par - own["a_par_khz"], a_perp - own["a_perp_khz"]) < 8)
    counts = [draws["k"] == k for k in range(toy.CAPACITY + 1)]
    return np.column_stack([*counts, *(region.sum(axis=1) for region in regions), log_likelihood])


@functools.cache
def reference(couplings):
    draws = oracle.draw_baths(
        np.random.default_rng(1), PRIOR_DRAWS, toy.SITES, couplings, toy.CAPACITY
    )
    draws["noise"] = np.full((PRIOR_DRAWS, 1), toy.NOISE)
    log_likelihood = oracle.log_likelihood(draws, [toy.TRACE], toy.SITES)
    weights, means = toy.importance(log_likelihood, features(draws, log_likelihood), LENGTH)
    return toy.resample(draws, weights, LENGTH.ensembles), means


def misfit(couplings="relaxed", only=None, jacobian=1.0, **tampering):
    """With every move on, chains start empty. One move alone starts from exact draws."""
    problem = toy.problem_of(couplings=couplings, **toy.FIXED)
    blocks = [
        Block(ScaledJacobian(b.move, power=jacobian) if type(b.move) is PairMove else b.move, 2)
        for b in problem.schedule.blocks
    ]
    starts, exact = reference(couplings)
    draws, statistics = toy.sample(
        problem,
        toy.switched(blocks, only, **tampering),
        LENGTH if only else replace(LENGTH, warmup=10),
        toy.as_point(problem, starts) if only else None,
        STEP_SCALE,
    )
    toy.assert_cache_is_fresh(problem, draws)
    found = features(toy.as_draws(problem, draws.point), draws.log_likelihood.ravel())
    found = found.reshape(*draws.log_likelihood.shape, -1)
    if tampering or jacobian != 1:  # a broken move may never return to some states
        varies = found.std(axis=(0, 1)).all(axis=0)
        return mean_misfit(found[..., varies], exact[:, varies])
    accepted = statistics.moves_accepted.sum(axis=0) / LENGTH.ensembles
    assert (accepted > 3).all(), "A chain that hardly moves would pass unseen."
    return mean_misfit(found, exact)


@pytest.fixture(params=[("relaxed", "float32"), ("free", "float64")], ids="-".join)
def couplings(request):
    """Each kind and each precision needs its own compilation, so they are paired."""
    kind, precision = request.param
    with jax.enable_x64(precision == "float64"):
        yield kind


@pytest.mark.parametrize("move", [TileHeatBath, PairMove, CouplingWalk, BirthDeath])
def test_each_move_alone(couplings, move):
    assert_exact(misfit(couplings, only=move))


@pytest.mark.parametrize("move", [TileHeatBath, PairMove, CouplingWalk])
@pytest.mark.parametrize("term", ["hastings", "prior"])
def test_each_move_needs_each_term(move, term):
    assert_biased(misfit(only=move, **{term: 0.0}))


def test_the_pair_move_needs_its_jacobian():
    assert_biased(misfit(only=PairMove, jacobian=0.0))


def test_the_default_moves_together_from_an_empty_bath(couplings):
    assert_exact(misfit(couplings))
