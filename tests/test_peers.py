"""The samplers that the benchmarks compare with are right. Nothing here is timed."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from exactness import assert_biased, assert_exact, state_misfit
from scipy import stats

import hmcjax
from benchmarks.peers import paper_numpy
from benchmarks.peers.spin_problem import SpinProblem
from benchmarks.simulations import simulated_trace
from hmcjax.physics.coherence import coherence

TOY_NOISE, TOY_CAPACITY = 0.35, 3
# The first site has four neighbours, and each of the others only that one.
TOY_SITES = hmcjax.Sites.from_couplings(
    [20, -35, 60, 10, -15],
    [30, 40, 25, 18, 22],
    position_ang=[[0, 0, 9], [4, 0, 9], [-4, 0, 9], [0, 4, 9], [0, -4, 9]],
)
TOY_TRACE = simulated_trace(hmcjax.Bath([20], [30]), 0, points=24, noise=TOY_NOISE)
TOY = SpinProblem.of(TOY_TRACE, TOY_SITES, TOY_NOISE)


def toy_signal(spins):
    spins = list(spins)
    return 0.5 + 0.5 * coherence(TOY_TRACE, TOY.a_par_khz[spins], TOY.a_perp_khz[spins])


def toy_misfit(chains):
    """Against the enumerated posterior, with each set of sites labelled by its bits."""
    exact = np.zeros(2 ** len(TOY_SITES))
    for k in range(TOY_CAPACITY + 1):
        for spins in itertools.combinations(range(len(TOY_SITES)), k):
            error = np.sum((toy_signal(spins) - TOY_TRACE.signal) ** 2) / (2 * TOY_NOISE**2)
            exact[sum(2**site for site in spins)] = np.exp(-error) / math.comb(len(TOY_SITES), k)
    site = chains.site[:, chains.seconds.size // 4 :]
    labels = np.where(site >= 0, 2.0**site, 0).sum(axis=-1)
    return state_misfit(labels[..., None], [exact / exact.sum()])


def sample_toy(**options):
    return paper_numpy.sample(TOY, seed=0, capacity=TOY_CAPACITY, **options)


def test_numpy_peer_samples_the_exact_posterior():
    assert_exact(toy_misfit(sample_toy(ensembles=48, cycles=8, tabulated=True)))


def test_numpy_peer_is_biased_without_the_hastings_term(monkeypatch):
    walk = SpinProblem.walk
    monkeypatch.setattr(SpinProblem, "walk", lambda *given: (walk(*given)[0], 0 * given[2]))
    assert_biased(toy_misfit(sample_toy(ensembles=48, cycles=8, tabulated=True)))


def test_numpy_peer_takes_the_same_steps_with_and_without_its_table():
    closed, table = (sample_toy(cycles=2, decay=True, tabulated=flag) for flag in (False, True))
    np.testing.assert_array_equal(closed.site, table.site)
    assert closed.proposals == 2 * 175 * 10 and len(np.unique(closed.site, axis=1)[0]) > 1


def test_peers_ladder_reaches_the_papers_flat_likelihood():
    betas = replace(TOY, noise=0.001).halving_ladder()
    assert 0.001**2 / betas[-1] >= 0.1 > 0.001**2 / betas[-2]


def test_eryn_samples_the_exact_posterior():
    eryn = pytest.importorskip("benchmarks.peers.eryn_samplers")
    chains = eryn.sample_spins(TOY, seed=0, iterations=120, walkers=32, capacity=TOY_CAPACITY)
    assert_exact(toy_misfit(chains))


def test_numba_floor_does_the_whole_evaluation():
    pytest.importorskip("numba")
    from benchmarks.peers.numba_floor import squared_error

    baths = np.array([[0, 2], [1, 4]])
    errors = [np.sum((toy_signal(bath) - TOY.signal) ** 2) for bath in baths]
    total = squared_error(TOY.table(), TOY.signal.astype(np.float32), baths, 3)
    assert total == pytest.approx(2 * errors[0] + errors[1], rel=1e-5)


def test_bayesbay_samples_greens_prior_when_there_are_no_data():
    peer = pytest.importorskip("benchmarks.peers.bayesbay_sampler")
    k, _ = peer.sample_change_points(np.zeros(0), 1e-3, seed=0, batches=20)
    exact = np.append(0, stats.poisson(3).pmf(range(1, 7)))
    assert_exact(state_misfit(k[None, :, None], [exact / exact.sum()]))


def test_eryn_fits_the_peaks_example():
    eryn = pytest.importorskip("benchmarks.peers.eryn_samplers")
    from examples.peaks import frequency, lines, spectrum

    k, fit, _ = eryn.sample_peaks(frequency, spectrum, lines, 6, seed=0, iterations=30)
    assert k.min() == 3 and np.ptp(fit, axis=1).all()
    # At the posterior χ² is about the number of points, and the noise is 0.05.
    assert abs(fit[:, -1].mean() + spectrum.size * (0.5 + np.log(0.05))) < 20
