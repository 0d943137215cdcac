import json

import numpy as np
import pytest
from analysis.made_up import SHAPE, healthy, posterior, spin

from hmcjax.analysis.aliases import aliases
from hmcjax.physics.coherence import coherence
from hmcjax.physics.simulate import Bath, simulate
from hmcjax.physics.trace import Experiment
from hmcjax.store.export import summary_json

LARMOR_KHZ = 1.07084 * 311
STRONG, WEAK = np.array([400.0, 300.0]), (40.0, 22.0)
COARSE_US = 0.5 * np.arange(1, 61)  # aliases lie 2,000 kHz apart


def shifted(by_khz):
    axis = STRONG + [LARMOR_KHZ, 0]
    a_par, a_perp = axis * (1 + by_khz / np.hypot(*axis))
    return np.array([a_par - LARMOR_KHZ, abs(a_perp)])


def hopping(places, shares, tau_us=COARSE_US, pulses=8):
    """One strong nucleus, which each draw holds at one of `places`."""
    random = np.random.default_rng(0)
    bath = Bath(*np.transpose([STRONG, WEAK]))
    data = simulate(bath, tau_us, pulses=pulses, field_gauss=311, decay_us=30, noise=0.01)
    centres = np.array(places)[random.choice(len(places), SHAPE, p=shares)]
    slots = [spin(random, (0, 0), 0.01) + centres[:, :, None], spin(random, WEAK)]
    return posterior(slots, traces=(data,), coupling_limit_khz=3000.0)


def test_every_alias_is_listed_with_its_share_of_the_draws():
    result = hopping([STRONG, shifted(-2000)], [0.7, 0.3])
    table = aliases(result)
    couplings = table[["a_par_khz", "a_perp_khz"]].to_numpy()
    np.testing.assert_allclose(couplings, [STRONG, shifted(-2000), shifted(2000)], atol=0.1)
    share = (result.draws["a_par_khz"] > 300).any(axis=-1).mean()
    np.testing.assert_allclose(table["probability"], [share, 1 - share, 0])
    assert table["spin"].fillna(0).tolist() == [2, 3, 0] and set(table["group"]) == {1}

    def spread(tau_us):
        points = Experiment(tau_us, 8, 311)
        signals = np.array([coherence(points, *alias) for alias in couplings])
        return np.abs(signals - np.roll(signals, 1, axis=0)).max(axis=1)

    assert spread(COARSE_US).max() < 0.05 and spread(table["tau_us"][0]).min() > 0.5


def test_the_mirror_image_is_an_alias_in_a_hahn_echo_and_no_tau_tells_them_apart():
    fine = np.linspace(0.02, 6, 200)
    table = aliases(hopping([STRONG], [1], fine, pulses=1))
    assert table["a_par_khz"].tolist() == pytest.approx([400, -2 * LARMOR_KHZ - 400], abs=0.1)
    assert table["tau_us"][0] == () and not table["separable"].any()


def test_a_fine_or_an_irregular_grid_aliases_nothing():
    jittered = COARSE_US + np.random.default_rng(0).uniform(-0.1, 0.1, COARSE_US.size)
    for tau_us in (np.linspace(0.02, 6, 200), jittered):
        assert aliases(hopping([STRONG], [1], tau_us)).empty
    assert aliases(healthy()).empty


def test_rival_spins_with_other_dips_are_no_aliases():
    table = aliases(hopping([STRONG, (700, 100)], [0.6, 0.4], np.linspace(0.02, 6, 200)))
    assert table.empty


def test_an_aliased_spin_is_in_the_text_and_the_summary_though_no_alias_is_likely():
    result = hopping([STRONG, shifted(-2000), shifted(2000)], [0.35, 0.35, 0.3])
    text, tau_us = repr(result), aliases(result)["tau_us"][0]
    assert "the couplings of 1 spin are ambiguous" in text and text.count("aliased") == 3
    share = (np.abs(result.draws["a_par_khz"] - 400) < 1).any(axis=-1).mean()
    assert (
        f"(400.0, 300.0) kHz, with probability {share:.2f}" in text
        and f"τ = {tau_us[0]:.3f}" in text
    )
    summary = json.loads(summary_json(result))
    assert [alias["spin"] for alias in summary["aliases"]] == [2, 3, 4]
    assert [spin["aliased"] for spin in summary["spins"]] == [False, True, True, True]
