import numpy as np
import pytest

from hmcjax.errors import InputError
from hmcjax.physics.coherence import coherence
from hmcjax.physics.simulate import PAPER_TAU_US, Bath, paper_baths, random_bath, simulate
from hmcjax.physics.sites import Sites

SETTINGS = {"tau_us": PAPER_TAU_US, "pulses": 16, "field_gauss": 311}
SITES = Sites.from_couplings(10 + np.arange(40), np.full(40, 20), isotope=["C", "Si"] * 20)


def test_a_bath_from_two_lists():
    bath = Bath([3, -30], [4, 40], isotope=["Si", "C"])
    assert bath.magnitude_khz.tolist() == [5, 50]
    assert bath.gamma_khz_per_gauss.tolist() == [-0.84655, 1.07084]
    assert bath.site.tolist() == [-1, -1]
    assert repr(bath).splitlines()[-1].split() == ["13C", "-30.00", "40.00", "–"]
    with pytest.raises(InputError, match="a_perp_khz has 1 values"):
        Bath([1, 2], [3])


def test_sites_are_distinct_and_follow_the_seed():
    assert sorted(random_bath(SITES, 40, seed=0).site) == list(range(40))
    first, again, other = (random_bath(SITES, 8, seed=seed) for seed in (1, 1, 2))
    assert first.site.tolist() == again.site.tolist() != other.site.tolist()
    np.testing.assert_array_equal(first.a_par_khz, SITES.a_par_khz[first.site])
    np.testing.assert_array_equal(first.gamma_khz_per_gauss, SITES.gamma_khz_per_gauss[first.site])


@pytest.mark.parametrize("spins", [1, None])
def test_sites_fill_by_abundance(spins):
    random, repeats = np.random.default_rng(0), 1500
    drawn = np.concatenate([random_bath(SITES, spins, seed=random).site for _ in range(repeats)])
    counts = np.bincount(drawn, minlength=40)
    expected = repeats * SITES.abundance / (SITES.abundance.sum() if spins else 1)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4
    uniform = expected.mean()
    assert np.abs((counts - uniform) / np.sqrt(uniform)).max() > 4


def test_perturbation_moves_both_couplings_of_the_same_sites():
    plain, moved = (random_bath(SITES, 20, seed=3, perturb_khz=size) for size in (0, 2.5))
    assert set(moved.a_par_khz - plain.a_par_khz) == {-2.5, 2.5}
    assert set(moved.a_perp_khz - plain.a_perp_khz) == {-2.5, 2.5}


def test_the_papers_defaults():
    assert [len(bath) for bath in paper_baths(SITES)] == list(range(5, 21))
    np.testing.assert_allclose(PAPER_TAU_US, np.linspace(0.032, 8, 250))


def test_signal_model_and_noise():
    bath = Bath([40, -20], [30, 50], isotope=["C", "Si"])
    shape = {"offset": 0.1, "amplitude": -0.2, "decay_us": 6, "stretch": 2, "transition": 1}
    clean, noisy = (simulate(bath, **SETTINGS, **shape, noise=size) for size in (0, 0.02))
    spins = coherence(clean, [40, -20], [30, 50], [1.07084, -0.84655])
    np.testing.assert_allclose(clean.signal, 0.1 - 0.2 * np.exp(-((PAPER_TAU_US / 6) ** 2)) * spins)
    assert np.std(noisy.signal - clean.signal) == pytest.approx(0.02, rel=4 / np.sqrt(500))
    assert noisy.noise is None and set(noisy.transition) == {1}


def test_background_is_the_average_over_distant_baths():
    random = np.random.default_rng(0)
    a_par, a_perp = random.uniform([[-5], [0]], 5, (2, 600))
    sites = Sites.from_couplings([*a_par, 50], [*a_perp, 50])
    settings = {"tau_us": [0.75, 2.25, 3.75], "pulses": 32, "field_gauss": 311, "noise": 0}
    weak = Sites.from_couplings(a_par, a_perp, min_khz=0)
    signals = [simulate(random_bath(weak, seed=random), **settings).signal for _ in range(300)]
    mean, error = np.mean(signals, axis=0), np.std(signals, axis=0) / np.sqrt(300)
    assert (
        np.abs(simulate(Bath([], []), **settings, distant=sites).signal - mean) < 4 * error
    ).all()
    assert (np.abs(simulate(Bath([], []), **settings).signal - mean) > 4 * error).all()


@pytest.mark.parametrize(
    "change",
    [{"noise": -1}, {"noise": [1, 2]}, {"decay_us": 0}, {"stretch": np.nan}, {"offset": np.inf}]
    + [{"seed": -1}, {"pulses": 0}],
)
def test_bad_settings_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        simulate(Bath([20], [20]), **SETTINGS | change)


@pytest.mark.parametrize(
    "change", [{"spins": 41}, {"spins": -1}, {"spins": 2.5}, {"perturb_khz": -1}]
)
def test_impossible_baths_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        random_bath(SITES, seed=0, **change)
