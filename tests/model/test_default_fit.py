"""Fits with no options. All have 32 pulses and about 500 points, and so share one program."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from fitting.runs import tiny

import hmcjax
from benchmarks import scores
from hmcjax.fitting.batches import start_run
from hmcjax.fitting.recover import pose
from hmcjax.mcmc.run import Run
from hmcjax.model.draws import point_of

pytestmark = pytest.mark.filterwarnings("ignore::hmcjax.FitWarning")
CASES = Path(__file__).parents[1] / "cases"
SEQUENCE = {"pulses": 32, "field_gauss": 403.38}
SPIN = (-20.0, 95.0)
LONE = hmcjax.simulate(hmcjax.Bath(*SPIN), 2 + 0.02 * np.arange(500), noise=0.02, **SEQUENCE)


def outside_the_crowd(spins):
    """Nearer the Larmor frequency, probabilities lie so near 0.9 that a processor's rounding
    decides which spins count. benchmarks/accuracy scores those too."""
    return spins[(spins["a_par_khz"].abs() > 12) & (spins["a_perp_khz"] > 25)]


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_natural_bath_with_a_strong_spin(number):
    table = hmcjax.recover(hmcjax.read_trace(CASES / f"strong-{number}.csv", **SEQUENCE)).spins()
    truth = pd.read_csv(CASES / f"strong-{number}-truth.csv")
    found = scores.short_sequence(table, outside_the_crowd(truth))
    assert found.found == found.clear >= 5, repr(found)
    assert scores.short_sequence(outside_the_crowd(table), truth).false == 0


@pytest.fixture(scope="module")
def unbroken():
    return hmcjax.recover(LONE, seed=3)


def test_a_fit_stops_once_it_has_converged(unbroken):
    assert unbroken.statistics.stopped == "converged"
    assert unbroken.draws["k"].shape[1] < pose(LONE, None).length.draws
    ((*couplings,),) = unbroken.spins(0.9)[["a_par_khz", "a_perp_khz"]].to_numpy()
    np.testing.assert_allclose(couplings, SPIN, atol=1)


def test_a_seed_repeats_and_a_resumed_run_stops_at_the_same_draw(unbroken, tmp_path, monkeypatch):
    """It is interrupted during the search, and again after the first look at convergence."""
    warmup, advance = pose(LONE, None).length.warmup, Run.advance
    stops = [10, warmup + unbroken.draws["k"].shape[1] - 10]

    def interrupted(run):
        if stops and run.progress.done == stops[0]:
            del stops[0]
            raise KeyboardInterrupt
        advance(run)

    monkeypatch.setattr(Run, "advance", interrupted)
    fits = [hmcjax.recover(LONE, seed=3, out=tmp_path, resume=True, report=False) for _ in range(3)]
    assert [fit.statistics.stopped for fit in fits] == ["interrupted", "interrupted", "converged"]
    tiny.assert_same_run(fits[-1], unbroken)


def test_a_trace_of_a_nearby_size_compiles_nothing(unbroken):
    tau_us = np.linspace(1, 11.5, 460)
    trace = hmcjax.simulate(hmcjax.Bath(30, 40), tau_us, pulses=32, field_gauss=380, noise=0.03)
    problem = pose(trace, None)
    with tiny.compilations() as seen:
        start_run([problem], [0], [problem.start(0)]).advance()
    assert seen == []


def test_the_search_joins_several_spins_that_pass_for_one(unbroken):
    """At one frequency, A⊥ of 67, 45 and 9 kHz is a local optimum for one spin with 95."""
    problem, larmor_khz = pose(LONE, None), scores.GAMMA_KHZ_PER_GAUSS * SEQUENCE["field_gauss"]
    replicas, a_perp = problem.start(0).slots.count.size, np.array([67.0, 45.0, 9.0])
    a_par = np.sqrt((larmor_khz + SPIN[0]) ** 2 + SPIN[1] ** 2 - a_perp**2) - larmor_khz
    trap = {
        name: x for name, x in unbroken.flat_draws(replicas).items() if not name.endswith("_hz")
    }
    trap |= {
        "a_par_khz": np.tile(a_par, (replicas, 1)),
        "a_perp_khz": np.tile(a_perp, (replicas, 1)),
    }
    trap |= dict.fromkeys(("site", "isotope"), np.zeros((replicas, 3), np.int32))
    run = start_run([problem], [0], [point_of(problem.model, trap)])
    walkers, tuning = run.progress.walkers, run.progress.tuning
    found = run._scan.search(walkers, tuning, run._shared_keys, np.array([0, 4])).points
    spins = problem.spin_draws(
        jax.tree.map(lambda leaf: leaf.reshape(replicas, *leaf.shape[3:]), found)
    )
    true = np.hypot(spins["a_par_khz"] - SPIN[0], spins["a_perp_khz"] - SPIN[1]) < 2
    assert true.any(axis=1).all() and ((spins["a_perp_khz"] > 20).sum(axis=1) <= 2).all()


def test_the_first_search_alone_reaches_the_noise_in_most_ensembles():
    """With a stale noise, or an amplitude inflated before any spin is in, most stall near 0.1."""
    problem = pose(hmcjax.read_trace(CASES / "strong-1.csv", **SEQUENCE), None)
    run = start_run([problem], [0], [problem.start(0)])
    run.advance()
    reached = run.history().extras["rms_residual"][0, :, -1, 0]
    assert np.median(reached) < 2 * 0.02, reached
