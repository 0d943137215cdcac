"""With couplings pinned to the table, draws match enumeration at every rung."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exactness import assert_biased, assert_exact, mean_misfit, state_misfit
from model import toy

from benchmarks import oracle
from hmcjax.mcmc.birth_death import BirthDeath
from hmcjax.mcmc.run import Length
from hmcjax.mcmc.schedule import Block
from hmcjax.mcmc.walks import DiscreteWalk
from hmcjax.model.moves.heat_bath import HeatBath, SampledHeatBath
from hmcjax.model.moves.regroup import Regroup

COUNT_PRIORS = ["uniform", "binomial"]
ALONE = Length(ensembles=64, warmup=10, draws=100)


def pinned(**settings):
    return toy.problem_of(**{"couplings": "table", **toy.FIXED, **settings})


def misfits(draws, exact):
    """Of the set of sites, and of k and each site alone, which show a smaller bias."""
    sets, count = toy.set_numbers(draws.point), np.eye(toy.CAPACITY + 1)[toy.BATHS["k"]]
    return (
        state_misfit(sets, exact),
        state_misfit(draws.point.slots.count, exact @ count),
        mean_misfit(toy.OCCUPIED[sets], exact @ toy.OCCUPIED),
    )


def heat_bath_misfits(count_prior="uniform", move=None, **tampering):
    problem = pinned(count_prior=count_prior)
    schedule = toy.switched([Block(move or HeatBath(), 3)], **tampering)
    draws, _ = toy.sample(problem, schedule, ALONE)
    toy.assert_cache_is_fresh(problem, draws)
    return misfits(draws, toy.tempered(toy.set_prior(count_prior), toy.set_log_likelihood()))


@pytest.mark.parametrize("count_prior", COUNT_PRIORS)
def test_the_toy_has_symmetric_sites_and_reaches_both_ends_of_k(count_prior):
    assert sorted(toy.SITES.orbit_size) == [1, 1, 2, 3] and len(toy.SITES.isotopes) == 2
    exact = toy.tempered(toy.set_prior(count_prior), toy.set_log_likelihood())
    for k in (0, toy.CAPACITY):
        assert (exact[:, toy.BATHS["k"] == k].sum(axis=1) > 0.02).all()
    assert np.abs(exact[0] - exact[-1]).sum() / 2 > 0.3, "The data must matter."


@pytest.mark.parametrize("count_prior", COUNT_PRIORS)
def test_heat_bath_alone(count_prior, precision):
    assert_exact(*heat_bath_misfits(count_prior))


@pytest.mark.parametrize("fault", [{"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0}], ids=str)
def test_heat_bath_needs_every_term(fault, precision):
    assert_biased(*heat_bath_misfits(**fault))


def regroup_misfits(**tampering):
    """Alone it never reaches k = 0, so chains start from exact draws."""
    problem, length = pinned(), Length(512, 0, 20)
    exact = toy.tempered(toy.set_prior(), toy.set_log_likelihood())
    start = toy.as_point(problem, toy.resample(toy.BATHS, exact, length.ensembles))
    schedule = toy.switched([Block(Regroup(), 10)], **tampering)
    draws, statistics = toy.sample(problem, schedule, length, start)
    toy.assert_cache_is_fresh(problem, draws)
    assert statistics.moves_accepted.min() > 1000
    return misfits(draws, exact)


def test_regroup_alone(precision):
    assert_exact(*regroup_misfits())


@pytest.mark.parametrize("fault", [{"hastings": 0.0}, {"prior": 0.0}, {"tempered": 1.0}], ids=str)
def test_regroup_needs_every_term(fault):
    assert_biased(*regroup_misfits(**fault))


def test_scoring_on_a_sample_of_the_points(monkeypatch):
    monkeypatch.setattr("hmcjax.model.response.LONGEST_UNSAMPLED", 8)
    assert pinned().model.response.sample.points.size == 4
    assert_exact(*heat_bath_misfits(move=SampledHeatBath()))
    assert_biased(*heat_bath_misfits(move=SampledHeatBath(), hastings=0.0))


def test_rounding_the_product_to_bfloat16_leaves_the_posterior_exact(monkeypatch):
    products, matmul = [], jnp.matmul

    def rounded(values):
        return jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=7)

    def rounded_matmul(left, right, **options):
        products.append(left)
        return matmul(rounded(left), rounded(right), **options)

    class Rounded(HeatBath):
        def propose(self, *arguments):
            with monkeypatch.context() as patch:
                patch.setattr(jnp, "matmul", rounded_matmul)
                return super().propose(*arguments)

    # Two orbits that differ by little more than a small noise, so that rounding confuses them.
    noise, trace = 0.002, toy.measure([0], toy.TRACE.tau_us, noise=0.002)
    sites = replace(
        toy.SITES,
        a_par_khz=toy.SITES.a_par_khz[[0, 0, 0, 0, 4, 5, 6]],
        a_perp_khz=toy.SITES.a_perp_khz[[0, 0, 0, 0, 4, 5, 6]] + 0.05 * (np.arange(7) == 3),
    )
    problem = pinned(traces=trace, sites=sites, noise=noise)
    moments = jnp.asarray(problem.model.response.orbit_moments)
    terms = np.append(1 - trace.signal, np.zeros(2))[:, None] / (2 * noise**2)
    assert np.abs(terms * (rounded(moments) - moments)[: len(terms)]).max() > 1

    draws, _ = toy.sample(problem, toy.switched([Block(Rounded(), 5)]), Length(64, 20, 150))
    assert products, "The heat bath no longer calls the function that this test rounds."
    exact = toy.tempered(toy.set_prior(), toy.set_log_likelihood(trace, noise, sites))
    assert exact[0, toy.SETS.index((3,))] > 0.02 and exact[0, toy.SETS.index((0,))] > 0.02
    assert_exact(state_misfit(toy.set_numbers(draws.point), exact))


@pytest.mark.parametrize("count_prior", COUNT_PRIORS)
def test_default_schedule(count_prior, precision):
    problem = pinned(count_prior=count_prior)
    draws, statistics = toy.sample(problem, problem.schedule, Length(4, 30, 240))
    exact = toy.tempered(toy.set_prior(count_prior), toy.set_log_likelihood(), statistics.betas)
    assert_exact(*misfits(draws, exact))
    toy.assert_cache_is_fresh(problem, draws)


def paper_misfits(count_prior="uniform", only=None, **tampering):
    """λ takes too long to cross its prior in steps of 0.01, so chains start from exact draws."""
    problem = toy.problem_of(preset="paper", count_prior=count_prior)
    betas, length = 0.5 ** np.arange(10), Length(32, 0, 50)
    nodes, parts = 400, 4
    grid = {name: values.repeat(nodes, axis=0) for name, values in toy.BATHS.items()}
    grid["decay_us"] = np.tile(1e3 * (np.arange(nodes) + 0.5) / nodes, len(toy.SETS))[:, None]
    grid["noise"] = np.full_like(grid["decay_us"], np.sqrt(0.1))
    log_likelihood = oracle.log_likelihood(grid, problem.traces, toy.SITES, damp_whole=True)
    joint = toy.tempered(toy.set_prior(count_prior).repeat(nodes), log_likelihood, betas)

    start = toy.as_point(problem, toy.resample(grid, joint, length.ensembles))
    schedule = toy.switched(problem.schedule.blocks, only, problem.schedule.ladder, **tampering)
    draws, statistics = toy.sample(problem, schedule, length, start)
    np.testing.assert_array_equal(statistics.betas, betas)
    toy.assert_cache_is_fresh(problem, draws)
    joint = joint.reshape(betas.size, len(toy.SETS), parts, -1).sum(axis=3)
    decay = np.minimum(parts * draws.point.params["decay_ms"][..., 0], parts - 1)
    return *misfits(draws, joint.sum(axis=2)), state_misfit(decay, joint.sum(axis=1))


@pytest.mark.parametrize("count_prior", COUNT_PRIORS)
def test_paper_schedule(count_prior, precision):
    assert_exact(*paper_misfits(count_prior))


@pytest.mark.parametrize("move", [BirthDeath, DiscreteWalk])
def test_paper_schedule_needs_the_hastings_terms_that_are_not_printed(move):
    assert_biased(*paper_misfits(only=move, hastings=0.0))
