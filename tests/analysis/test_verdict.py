from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import NOISE, TRUE, cloud, healthy, posterior, spin, trace

from hmcjax.physics.trace import Trace


def only_warning(result):
    assert len(result.warnings) == 1, result.warnings
    assert result.warnings[0] in repr(result)
    return result.warnings[0]


def with_draws(result, **changes):
    return replace(result, draws={**result.draws, **changes})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stated_noise": [NOISE]},
        {"run": {"stopped": "converged"}},
        {"capacity": 11},
        {"capacity": 9, "known_count": 2},
    ],
)
def test_a_healthy_fit_raises_no_warning(options):
    assert healthy(**options).warnings == ()


def test_ensembles_at_different_likelihoods_disagree():
    result = healthy()
    apart = with_draws(result, log_likelihood=result.draws["log_likelihood"] + [[0], [8]])
    assert "R-hat of log_likelihood" in only_warning(apart) and "--effort 4" in apart.warnings[0]


def test_ensembles_with_different_spins_disagree_though_r_hat_is_fine():
    random = np.random.default_rng(0)
    slots = [spin(random, centre) for centre in TRUE]
    result = posterior([*slots, spin(random, (10, 2)) + np.reshape([0, 0, 9, 0], (2, 1, 1, 2))])
    assert result.diagnostics()["r_hat"].max() < 1.05
    assert "(10.0, 2.0)" in only_warning(result) and "(19.0, 2.0)" in result.warnings[0]


def test_a_frozen_chain_is_flagged_unless_couplings_are_on_a_table():
    for couplings, count in (("free", 1), ("table", 0)):
        result = healthy(couplings=couplings)
        frozen = with_draws(result, log_likelihood=0 * result.draws["log_likelihood"])
        assert sum("never moved" in text for text in frozen.warnings) == count
        assert frozen.diagnostics().loc["log_likelihood", "ess"] == 2


def test_full_slots_ask_for_capacity():
    random = np.random.default_rng(0)
    slots = [*(spin(random, centre) for centre in TRUE), cloud(random, 5, probability=0.9)]
    assert "--capacity 16" in only_warning(posterior(slots, capacity=8))


def test_a_residual_far_above_the_stated_noise_is_flagged():
    assert "stated noise of 0.001" in only_warning(healthy(stated_noise=[0.001]))
    data = trace()
    barred = Trace(data.tau_us, data.signal, pulses=16, field_gauss=311, noise=0.002)
    assert "stated noise of 0.002" in only_warning(healthy(traces=(barred,)))


def test_runs_of_residuals_are_flagged_where_noise_of_that_size_is_not():
    noisy = trace(noise=0.15)
    assert healthy(traces=(noisy,)).warnings == ()
    wave = 0.2 * np.sin(np.arange(len(noisy)) / 3)
    drifting = Trace(noisy.tau_us, noisy.signal + wave, pulses=16, field_gauss=311)
    assert "miss the same way" in only_warning(healthy(traces=(drifting,)))


def test_a_residual_far_above_the_scatter_is_flagged_for_that_trace_alone():
    traces = trace(name="good"), trace(name="odd", spins=[*TRUE, (5, 60)])
    assert "'odd'" in only_warning(healthy(traces=traces))
    assert "scatter" in only_warning(healthy(traces=traces))
    assert healthy(traces=(trace(noise=0),)).warnings == ()


@pytest.mark.parametrize(
    ("run", "words"),
    [
        ({"nan_count": 12}, "not a number for 12"),
        ({"stopped": "interrupted"}, "--resume"),
        ({"stopped": "time budget"}, "ran out of time"),
        ({"stopped": "interrupted", "sweeps": 300}, "within warm-up"),
    ],
)
def test_trouble_in_the_run_is_reported(run, words):
    assert words in only_warning(healthy(run=run))


def test_too_few_draws_and_nothing_resolved_are_reported():
    assert "only 5 draws" in only_warning(healthy(shape=(2, 5)))
    empty = posterior([cloud(np.random.default_rng(0), 8)], traces=(trace(spins=[(1, 0)]),))
    assert "No spin is resolved" in only_warning(empty)


def test_a_generalised_or_flat_posterior_says_so():
    assert "generalised" not in repr(healthy())
    assert "generalised posterior" in repr(healthy(wasserstein=0.5))
    assert "deliberately flat" in repr(healthy(preset="paper"))


def test_diagnostics_leave_out_what_was_fixed():
    table = healthy().diagnostics()
    assert {"k", "log_likelihood", "noise"} <= set(table.index)
    assert not {"stretch", "dof"} & set(table.index)
    assert table.attrs["round_trips"] == [12, 12]
