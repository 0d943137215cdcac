from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hmcjax
from hmcjax.fitting.holdout import predictive_scores, split


@pytest.mark.parametrize("points", ["random", "longest"])
def test_a_right_model_predicts_to_within_the_noise(joint, points):
    table = hmcjax.hold_out(joint, 0.15, points=points)
    assert table["trace"].tolist() == ["first", "second"]
    assert table["count"].tolist() == [12, 12]
    np.testing.assert_allclose(table["rms"], [0.01, 0.004], rtol=0.6)
    np.testing.assert_allclose(table["rms_fitted"], [0.01, 0.004], rtol=0.3)
    assert (table["rms_trivial"] > 5 * table["rms"]).all()
    assert (table["coverage"] >= 0.75).all()
    assert (table["log_density"] > table["log_density_trivial"] + 1).all()


def test_the_refit_never_sees_the_held_out_points(joint, first, second):
    signal = first.signal + 0.2 * (np.arange(80) >= 68)
    drifted = hmcjax.Trace(first.tau_us, signal, pulses=16, field_gauss=311)
    spoilt = hmcjax.hold_out(replace(joint, traces=(drifted, second)), 0.15, points="longest")
    clean = hmcjax.hold_out(joint, 0.15, points="longest")
    np.testing.assert_array_equal(spoilt["rms_fitted"], clean["rms_fitted"])
    assert spoilt.loc[0, "rms"] == pytest.approx(0.2, abs=0.02)
    assert spoilt.loc[0, "coverage"] == 0


def test_the_scores_of_a_sharp_posterior_are_those_of_its_noise(invented, bath):
    rng = np.random.default_rng(3)
    tau_us, bars = np.linspace(1, 8, 400), np.repeat([0.01, 0.04], 200)
    clean = hmcjax.simulate(bath, tau_us, pulses=16, field_gauss=311, noise=0).signal
    error = bars * rng.normal(size=400)
    trace = hmcjax.Trace(tau_us, clean + error, pulses=16, field_gauss=311, noise=bars)
    fixed = {"offset": 0.5, "amplitude": 0.5, "decay_us": np.inf, "bath_strength": 0, "noise": 0.01}
    fixed |= {"splittings": False, "nitrogen": "none"}
    scores = predictive_scores(invented(bath, [trace[:150]], **fixed), 0, trace[150:])
    error, bars = error[150:], bars[150:]
    assert scores["rms"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert scores["coverage"] == np.mean(np.abs(error) < 1.96 * bars)
    assert scores["log_density"] == pytest.approx(stats.norm.logpdf(error, 0, bars).mean(), 1e-3)


def test_the_parts_make_up_the_trace_and_follow_the_seed(fit, first):
    (fitted, held), (_, other) = (split(fit, 0.25, "random", seed)[0] for seed in (0, 1))
    np.testing.assert_array_equal(np.sort([*fitted.tau_us, *held.tau_us]), first.tau_us)
    assert len(held) == 20 and set(held.tau_us) != set(other.tau_us)
    fitted, held = split(replace(fit, traces=(first[::-1],)), 0.25, "longest", 0)[0]
    assert fitted.tau_us.max() < held.tau_us.min()


@pytest.mark.parametrize(
    "given, message",
    [
        ({"fraction": 20}, "between 0 and 1"),
        ({"fraction": np.nan}, "between 0 and 1"),
        ({"fraction": 0.99}, "leaves 1 of its 80"),
        ({"points": "last"}, "Choose from"),
        ({"effort": 0}, "effort"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(fit, given, message):
    with pytest.raises(hmcjax.InputError, match=message):
        hmcjax.hold_out(fit, **given)
