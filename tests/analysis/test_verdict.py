import json
from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import NOISE, TAU_US, TRUE, cloud, healthy, posterior, spin, trace

from hmcjax.mcmc.engine import r_hat
from hmcjax.physics.axis_check import check_axis
from hmcjax.physics.lattices import diamond
from hmcjax.physics.simulate import random_bath, simulate
from hmcjax.physics.trace import Trace
from hmcjax.report.wording import cautions
from hmcjax.store.export import summary_json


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


def test_few_effective_draws_warn_though_r_hat_is_fine():
    result = healthy()
    slow = np.sin(np.arange(150) * 2 * np.pi / 25) + np.zeros((2, 1))
    slow = with_draws(result, log_likelihood=slow)
    assert slow.diagnostics().loc["log_likelihood", "r_hat"] < 1.05
    assert "has not converged" in only_warning(slow) and "100 are needed" in slow.warnings[0]


def test_an_r_hat_just_above_the_limit_warns():
    result = healthy()
    apart = with_draws(result, log_likelihood=result.draws["log_likelihood"] + [[0], [1.7]])
    assert 1.05 < apart.diagnostics().loc["log_likelihood", "r_hat"] < 1.15
    assert "R-hat of log_likelihood" in only_warning(apart)


def test_a_fit_that_reached_its_cap_says_so_and_warns_if_a_spin_mixed_slowly():
    capped = healthy(splittings=None, draws=None)
    assert "ran to its cap" in repr(capped) and capped.warnings == ()
    random = np.random.default_rng(0)
    slots = [spin(random, centre) for centre in TRUE]
    slots[0][..., 0] = 78 + np.linspace(-0.03, 0.03, 150)[:, None]
    assert "reached its cap" in only_warning(posterior(slots, splittings=None, draws=None))
    assert "cap" not in repr(posterior(slots, splittings=None, draws=150))
    assert "cap" not in repr(healthy(splittings=None, draws=None, run={"stopped": "converged"}))


def test_ensembles_that_differ_only_in_unseen_spins_get_a_remark():
    result = healthy()
    apart = with_draws(result, k=result.draws["k"] + [[0], [9]])
    assert apart.warnings == () and "differ on it" in repr(apart)
    assert "differ on it" not in repr(result)


def summary(result):
    return json.loads(summary_json(result))


def test_every_form_of_a_result_states_what_was_assumed():
    result = healthy(traces=(trace(transition=1, spins=TRUE * [-1, 1]),))
    for text in (repr(result), result._repr_html_()):
        for words in ("m_s = 0, +1", "transition +1", "tilt 0°", "no host nitrogen", "half the"):
            assert words in text
    assumed = summary(result)["traces"][0]["assumed"]
    assert [assumed[key] for key in ("levels", "transition", "tilt_deg")] == [[[0, 1]], [1], [0]]

    tilted = Trace(TAU_US, trace().signal, pulses=1, field_gauss=50, tilt_deg=48)
    host = {"n15_a_par_khz": np.full((2, 150, 1), 3030.0)}
    host["n15_tilt_error_deg"] = np.zeros((2, 150, 1))
    result = with_draws(healthy(traces=(tilted,)), **host)
    assert "50 G at a tilt of 48°; a ¹⁵N host nitrogen; a Hahn echo" in repr(result)
    assert summary(result)["traces"][0]["assumed"]["nitrogen"] == "15"


def test_opposite_levels_lose_the_sign_of_a_par():
    result = healthy(traces=(trace(levels=(-0.5, 0.5)),))
    for words in ("m_s = −1/2, +1/2;", "sign of A∥ is lost", "second order", "|A∥| (kHz)"):
        assert words in repr(result) and words not in repr(healthy())
    assert not summary(result)["a_par_has_sign"]
    assert summary(result)["traces"][0]["assumed"]["transition"] is None


def test_an_alarm_of_the_axis_check_is_a_warning_and_other_notes_are_not():
    tau_us = np.linspace(0.1, 12, 400)
    signal = simulate(random_bath(diamond(), seed=1), tau_us, pulses=16, field_gauss=311).signal
    alarm = check_axis(Trace(2 * tau_us, signal, pulses=16, field_gauss=311))
    result = replace(healthy(), notes=(alarm, "The run was resumed."))
    assert only_warning(result) == alarm and repr(result).count(alarm) == 1


def test_a_spin_in_a_crowd_is_not_confident_while_the_ensembles_disagree():
    random = np.random.default_rng(0)
    alone, strongest = (60, 30), (2, 50)
    crowd = [spin(random, c) for c in [alone, strongest, (2, 20), (2.5, 12), (3, 16), (1.8, 11)]]
    agreeing, apart = posterior(crowd), posterior(crowd)
    apart.draws["log_likelihood"][0] += 10
    assert cautions(agreeing)["unsettled"] == set() and len(agreeing.spins(0.9)) == 6
    assert cautions(apart)["unsettled"] == {3, 4, 5, 6}
    assert apart.spins(0.9)["a_perp_khz"].round().tolist() == [alone[1], strongest[1]]
    assert apart.spins()["probability"][2:].tolist() == pytest.approx(4 * [2 / 3], abs=0.01)
    assert "4 of the likely ones are unsettled" in repr(apart)
    # Ensembles that drift together have a good R-hat, but few effective draws.
    drifting = posterior(crowd)
    series = drifting.draws["log_likelihood"]
    series += 3 * np.sin(np.linspace(0, 8 * np.pi, series.shape[1]))
    assert r_hat(series) < 1.05 and cautions(drifting)["unsettled"] == {3, 4, 5, 6}
    # The likelihood can have converged while one spin still lies elsewhere in each ensemble.
    slow = posterior(crowd)
    slow.draws["a_par_khz"][0] += 0.1 * (np.abs(slow.draws["a_perp_khz"][0] - 20) < 1)
    assert slow.spins()["unsettled"].tolist() == 2 * [False] + 4 * [True]
