from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import NOISE, TAU_US, TRUE, healthy, trace

from hmcjax.analysis.prediction import point_scatter
from hmcjax.analysis.record import SLOT_VARIABLES
from hmcjax.errors import InputError
from hmcjax.physics import signal
from hmcjax.physics.trace import Trace


@pytest.fixture(scope="module")
def result():
    return healthy()


def fixed(result, **values):
    draws = {name: np.full_like(result.draws[name], value) for name, value in values.items()}
    return replace(result, draws={**result.draws, **draws})


def test_the_mean_is_the_true_signal_here_and_at_other_settings(result):
    np.testing.assert_allclose(result.predict(TAU_US), trace(0).signal, atol=0.01)
    other = {"pulses": 8, "field_gauss": 500, "transition": 1}
    np.testing.assert_allclose(result.predict(TAU_US, **other), trace(0, **other).signal, atol=0.01)
    assert result.residual_rms() == pytest.approx([NOISE], rel=0.2)
    assert result.predict(2.0).shape == () and result.predict([[1, 2, 3]]).shape == (1, 3)


def test_the_band_has_the_spread_of_the_draws(result):
    # At τ = 0 the signal is offset + amplitude, and each has a spread of 0.001.
    for level, sigmas in ((0.95, 1.96), (0.5, 0.674)):
        low, high = result.band(0.0, level=level)
        assert high - low == pytest.approx(2 * sigmas * 0.001 * np.sqrt(2), rel=0.2)


def test_the_paper_preset_damps_the_offset_too(result):
    assert result.predict(1000.0) == pytest.approx(0.5, abs=0.001)
    assert healthy(preset="paper").predict(1000.0) == pytest.approx(0, abs=0.001)


def test_a_trace_of_mixed_settings_needs_them_at_new_points():
    mixed = healthy(traces=(trace(pulses=np.resize([8, 16], TAU_US.size)),))
    np.testing.assert_allclose(mixed.predict(TAU_US), mixed.traces[0].signal, atol=5 * NOISE)
    with pytest.raises(InputError, match="several values of pulses"):
        mixed.predict([1.0, 2.0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"tau_us": -1}, "tau_us"), ({"trace": 1}, "index from 0 to 0"), ({"level": 95}, "level")],
)
def test_bad_requests_are_refused(result, arguments, words):
    with pytest.raises(InputError, match=words):
        result.band(**{"tau_us": 1.0, **arguments})


def test_point_scatter_is_the_rms_noise_with_uneven_error_bars():
    random = np.random.default_rng(0)
    tau, bars = random.uniform(0, 10, 4000), random.choice([0.01, 0.05], 4000)
    data = Trace(tau, random.normal(np.sin(tau), bars), pulses=8, field_gauss=400, noise=bars)
    assert point_scatter(data, 0 * tau) == pytest.approx(np.sqrt(np.mean(bars**2)), rel=0.08)


def test_detectability_is_the_change_of_chi_squared_from_one_more_spin(result):
    pinned = fixed(result, offset=0.5, amplitude=0.5, decay_us=30, noise=0.02)
    chart = pinned.detectability([-50, 10], [0, 8, 30])
    for a_par, a_perp in ((-50, 8), (10, 30)):
        change = trace(0, spins=[*TRUE, (a_par, a_perp)]).signal - trace(0).signal
        found = chart.sel(a_par_khz=a_par, a_perp_khz=a_perp)
        assert found == pytest.approx(np.sum((change / 0.02) ** 2), rel=0.02)
    assert not chart.sel(a_perp_khz=0).any()

    free = fixed(result, noise=0.02).detectability([-50, 10], [8, 30])
    assert (free < 0.995 * chart[1:]).all() and (free > 0.5 * chart[1:]).all()


def test_detectability_adds_over_traces_and_distrusts_a_noise_that_the_fit_misses(result):
    once = result.detectability(10, 8).item()
    twice = healthy(traces=(trace(), trace())).detectability(10, 8).item()
    assert twice == pytest.approx(2 * once, rel=0.05)
    assert fixed(result, noise=1e-5).detectability(10, 8).item() < 2 * once
    with pytest.raises(InputError, match="two axes of a grid"):
        result.detectability([], [1])
    with pytest.raises(InputError, match="29Si"):
        result.detectability(isotope="29Si")


def test_the_compiled_product_agrees_with_the_host_when_draws_differ_in_size(result, monkeypatch):
    random, draws = np.random.default_rng(0), result.flat_draws(30)
    held = np.arange(40) < np.append(0, random.integers(1, 41, 29))[:, None]
    draws = {name: values for name, values in draws.items() if name not in SLOT_VARIABLES}
    draws |= {
        name: np.where(held, random.uniform(1, 20, held.shape), np.nan)
        for name in ("a_par_khz", "a_perp_khz")
    }
    draws["isotope"] = np.zeros(held.shape, int)
    on_host = signal.signals(draws, trace(), result.sites)
    monkeypatch.setattr(signal, "_MOST_ON_HOST", 0)
    np.testing.assert_allclose(signal.signals(draws, trace(), result.sites), on_host, atol=1e-4)
