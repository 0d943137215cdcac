import numpy as np
import pytest
from analysis.made_up import SHAPE, TRUE, cloud, healthy, lattice, posterior, relaxed, spin

from hmcjax.errors import InputError
from hmcjax.physics.lattices import silicon_carbide
from hmcjax.physics.sites import Sites

COUPLINGS = ["a_par_khz", "a_perp_khz"]


@pytest.fixture
def random():
    return np.random.default_rng(5)


def test_each_sharp_spin_is_one_row_whichever_slots_it_sat_in():
    rows = healthy().spins(0.2).sort_values("a_par_khz", ascending=False)
    np.testing.assert_allclose(rows[COUPLINGS], TRUE, atol=0.02)
    assert (rows["probability"] > 0.99).all() and (rows["multiplicity"] == 1).all()
    width = rows["a_perp_high_khz"] - rows["a_perp_low_khz"]
    np.testing.assert_allclose(width, 2 * 1.96 * 0.05, rtol=0.2)


@pytest.mark.parametrize("spread", [(0, 0), (0.01, 0.02), (0.3, 2), (1, 4)])
def test_probability_is_the_share_of_draws_that_hold_the_spin(random, spread):
    slots = [spin(random, (60 * n, 40), spread, p) for n, p in enumerate([1, 0.7, 0.3])]
    shares = [np.isfinite(slot).mean() for slot in slots]
    np.testing.assert_allclose(posterior(slots).spins(0.1)["probability"], shares, atol=0.04)


def test_a_curved_ridge_with_heavy_tails_is_one_row(random):
    a_perp = random.normal(40, 3, (*SHAPE, 1))
    frequency = 360 + 0.02 * random.standard_t(3, a_perp.shape)
    ridge = np.stack([np.sqrt(frequency**2 - a_perp**2) - 311 * 1.07084, a_perp], axis=-1)
    assert posterior([ridge]).spins()["probability"].tolist() == [pytest.approx(1, abs=0.03)]


def test_the_strongest_of_several_spins_at_one_frequency_is_a_row(random):
    """They share one depth, so their couplings fill a ridge from the haze up."""
    a_perp = 30 * np.sqrt(random.dirichlet(np.full(8, 1.5), SHAPE))
    ridge = np.stack([random.normal(-8, 0.25, a_perp.shape), a_perp], axis=-1)
    rows = posterior([ridge, cloud(random, 40, (-15, 0), (15, 6))]).spins(0.8)
    np.testing.assert_allclose(rows[COUPLINGS], [[-8, np.median(a_perp.max(-1))]], atol=0.7)


def test_a_spin_that_hops_between_close_modes_is_one_row_and_two_spins_are_two(random):
    one, other = spin(random, (30, 20), (0.01, 0.02)), spin(random, (30.6, 22), (0.01, 0.02))
    hopping = posterior([np.where(random.random((*SHAPE, 1, 1)) < 0.6, one, other)]).spins()
    assert hopping["probability"].tolist() == [1]
    assert hopping["a_par_low_khz"][1] < 30 and hopping["a_par_high_khz"][1] > 30.6
    assert posterior([one, other]).spins()["probability"].tolist() == [1, 1]


@pytest.mark.parametrize("spread", [(0.01, 0.02), (0.4, 2)])
def test_equal_spins_have_a_row_each_and_a_multiplicity(random, spread):
    rows = posterior([spin(random, (30, 20), spread) for _ in range(2)]).spins()
    assert rows["multiplicity"].tolist() == [2, 2] and (rows["probability"] > 0.97).all()
    width = rows["a_perp_high_khz"] - rows["a_perp_low_khz"]
    assert width.min() > 0.7 * 2 * 1.96 * spread[1]


@pytest.mark.parametrize(
    ("slots", "low", "high", "probability"),
    [
        (60, (-20, 0), (20, 15), 0.7),
        (60, (-6, 0), (6, 6), 1),
        (6, (0, 4), (4, 10), 1),
        (10, (-30, 0), (30, 1), 0.6),
        (12, (3, 0), (3.3, 30), 0.6),
        (4, (-5, 0), (5, 8), 0.6),
        (1, (-60, 0), (60, 60), 1),
    ],
)
def test_a_cloud_of_wandering_spins_is_no_spin(random, slots, low, high, probability):
    for _ in range(2):
        assert posterior([cloud(random, slots, low, high, probability)]).spins(0.3).empty


def test_a_spin_keeps_the_draws_in_which_it_strays(random):
    stray = random.random((*SHAPE, 1, 1)) < 0.15
    slot = np.where(stray, spin(random, (30, 20), (1, 4)), spin(random, (30, 20), (0.25, 1)))
    assert posterior([slot]).spins()["probability"].tolist() == [pytest.approx(1, abs=0.02)]


def test_three_overlapping_spins_are_not_taken_for_a_cloud(random):
    rows = posterior([spin(random, (35 + 0.6 * n, 28), (0.3, 1.5)) for n in range(3)]).spins(0.9)
    assert len(rows) == 3


def test_a_sharp_spin_is_found_inside_a_cloud(random):
    slots = [spin(random, (5, 8), (0.05, 0.3)), cloud(random, 50, (-20, 0), (20, 15))]
    rows = posterior(slots).spins(0.5)
    np.testing.assert_allclose(rows[COUPLINGS], [[5, 8]], atol=0.1)
    assert rows["probability"][1] > 0.95


def test_probabilities_and_intervals_are_calibrated(random):
    """A truth is distributed like one more draw, so unseen draws stand for truths."""
    shape, stated, inside = (3, 200), [], []
    for _ in range(4):
        centres = random.uniform((-60, 5), (60, 50), (12, 2))
        spreads = np.exp(random.uniform(np.log(0.01), np.log(0.5), (12, 1))) * [1, 4]
        chances = random.choice([1, 1, 0.95, 0.6, 0.3], 12)
        slots = [spin(random, *each, shape) for each in zip(centres, spreads, chances, strict=True)]
        slots.append(cloud(random, 40, (-25, 0), (25, 15), shape=shape))
        truths = np.concatenate(slots, axis=2)[2]
        for row in posterior([slot[:2] for slot in slots]).spins(0.2).itertuples():
            low, high = (
                [row.a_par_low_khz, row.a_perp_low_khz],
                [row.a_par_high_khz, row.a_perp_high_khz],
            )
            stated.append(row.probability)
            inside.append(((low <= truths) & (truths <= high)).all(axis=-1).any(axis=-1).mean())
    stated, inside = np.array(stated), np.array(inside) / 0.95**2  # two intervals of 95%
    assert (stated >= 0.9).sum() >= 20 and (stated < 0.9).sum() >= 10
    assert inside[stated >= 0.9].mean() >= 0.9
    assert np.abs(inside - stated).mean() < 0.06


def on_sites(sites, site, **settings):
    couplings = np.stack([sites.a_par_khz[site], sites.a_perp_khz[site]], axis=-1)
    couplings[site < 0] = np.nan
    return posterior([couplings], site=site, isotope=sites.isotope[site], sites=sites, **settings)


def test_table_couplings_are_counted_by_orbit(random):
    sites = lattice()
    orbit = np.flatnonzero(sites.orbit == np.flatnonzero(sites.orbit_size == 6)[0])
    twice = random.random(SHAPE) < 0.3
    site = np.stack([random.choice(orbit[:3], SHAPE), np.where(twice, orbit[4], -1)], axis=-1)
    rows = on_sites(sites, site, couplings="table").spins()
    assert rows["probability"].tolist() == [1, twice.mean()]
    assert rows["multiplicity"].tolist() == [1, 2]
    assert rows["sites"][1] == tuple(orbit) and rows["on_site"][1] == 1
    np.testing.assert_allclose(rows["positions_ang"][1], sites.position_ang[orbit], atol=1e-3)


def test_orbits_with_all_but_equal_couplings_share_a_row(random):
    sites = Sites.from_couplings([20, 20.05, 20.5], [30, 30.05, 30])
    site = random.choice(3, (*SHAPE, 1), p=[0.4, 0.4, 0.2])
    rows = on_sites(sites, site, couplings="table").spins()
    assert rows["probability"].tolist() == [np.mean(site < 2), np.mean(site == 2)]
    assert set(rows["sites"][1]) == {0, 1} and rows["positions_ang"][1] == ()


def test_isotopes_with_equal_couplings_stay_apart(random):
    slots = [spin(random, (30, 20)), spin(random, (30, 20), probability=0.6)]
    rows = posterior(slots, isotope=[1, 0], sites=silicon_carbide(radius_ang=10)).spins()
    assert rows["isotope"].tolist() == ["29Si", "13C"]
    assert rows["multiplicity"].tolist() == [1, 1]


def test_known_and_off_table_spins_are_marked():
    result = relaxed(known_count=1, site=[-1, 0, 2])  # the second spin is far from its site
    rows = result.spins(0.5).sort_values("a_par_khz", ascending=False)
    assert rows["known"].tolist() == [True, False, False]
    assert rows["on_site"].tolist() == [0, 0, 1]
    assert "2 spins found" in repr(result) and "beside 1 known" in repr(result)
    assert "off the table" in repr(result)


def test_a_dash_for_an_interval_is_explained(random):
    assert "A dash is" in repr(posterior([spin(random, (30, 20), spread=(0, 0.05))]))
    assert "A dash is" not in repr(posterior([spin(random, (30, 20))]))


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 3), (3, 7), (3, 1001)])
def test_runs_of_any_length_find_sharp_spins(random, shape):
    rows = posterior([spin(random, centre, shape=shape) for centre in TRUE]).spins()
    assert rows["probability"].tolist() == [1, 1, 1]


@pytest.mark.parametrize("couplings", ["table", "free"])
def test_no_spins_give_an_empty_table_with_its_columns(random, couplings):
    result = posterior([cloud(random, 2, probability=0)], couplings=couplings)
    assert result.spins().empty and "multiplicity" in result.spins()
    assert result.k_probabilities().tolist() == [1]
    with pytest.raises(InputError, match="min_probability"):
        result.spins(50)
