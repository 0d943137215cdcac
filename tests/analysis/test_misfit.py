import json

import numpy as np
import pytest
from analysis.made_up import TAU_US, TRUE, healthy, posterior, spin, trace

from hmcjax.analysis.misfit import misfits, suspects, wrong_levels
from hmcjax.physics.simulate import Bath, simulate
from hmcjax.physics.trace import Trace
from hmcjax.store.export import summary_json

FEW = (2, 20)


def holding(spins, data):
    random = np.random.default_rng(0)
    return posterior([spin(random, centre, shape=FEW) for centre in spins], traces=(data,))


@pytest.mark.parametrize("points", [20, 40, 120])
def test_white_noise_is_seldom_called_a_misfit(points):
    random, clean = np.random.default_rng(0), trace(noise=0)[:: len(TAU_US) // points]
    signals = clean.signal + 0.02 * random.standard_normal((100, len(clean)))
    traces = tuple(Trace(clean.tau_us, signal, pulses=16, field_gauss=311) for signal in signals)
    result = posterior([spin(random, centre, shape=(1, 1)) for centre in TRUE], traces=traces)
    assert sum(bool(misfit.signs) for misfit in misfits(result)) <= 1


def test_a_spin_that_stands_in_for_another_is_marked_and_the_true_ones_are_not():
    result = holding([*TRUE, (-110, 25)], trace(spins=[*TRUE, (-103, 45)]))
    assert result.spins().loc[1, "a_par_khz"] == pytest.approx(-110, abs=0.1)
    assert suspects(result) == (1,) and wrong_levels(result) is None
    assert "Spin 1 may only be imitating" in result.warnings[0] and "--levels" in result.warnings[0]
    lines = repr(result).splitlines()
    assert lines[1] == f"Warning: {result.warnings[0]}" and lines[-1][:7] != "Warning"
    assert [line.split()[0] for line in lines if line.endswith("suspect")] == ["1"]
    summary = json.loads(summary_json(result))
    assert [spin["suspect"] for spin in summary["spins"]] == [True, False, False, False]
    assert not summary["traces"][0]["explained"]


def test_no_spin_is_marked_where_the_residual_is_noise():
    assert suspects(healthy(traces=(trace(noise=0.3),))) == ()


def test_wrong_levels_are_named_and_put_every_spin_in_doubt():
    true = Bath([-12, 25], [55, 40])
    options = {"pulses": 16, "field_gauss": 403}
    tau_us = np.linspace(0.04, 12, 300)
    signal = simulate(true, tau_us, noise=0.02, levels=(0.5, 1.5), **options).signal
    result = holding([(27, 80), (-50, 60)], Trace(tau_us, signal, **options))
    assert wrong_levels(result).rms_residual == pytest.approx(0.02, rel=0.15)
    assert suspects(result) == (1, 2)
    assert "m_s = +1/2, +3/2 in place of 0, −1" in result.warnings[0]
    assert "levels are probably wrong" in repr(result).splitlines()[0]


def test_a_poor_fit_with_the_right_levels_does_not_blame_them():
    result = holding(TRUE * [1.03, 1.3], trace())
    assert misfits(result)[0].signs and wrong_levels(result) is None
