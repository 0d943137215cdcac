import numpy as np
import pytest

from hmcjax.errors import InputError
from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.lattices import diamond
from hmcjax.physics.sites import CARBON_13, SILICON_29, Isotope, Sites, find_isotope
from hmcjax.physics.trace import Experiment


def ring(degrees, radius=5.0, z=2.0):
    angle = np.radians(degrees)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), np.full(len(angle), z)], 1)


@pytest.mark.parametrize("name", ["13C", "C13", "¹³C", "c-13", " carbon_13 ", "C"])
def test_spellings_of_an_isotope(name):
    assert find_isotope(name) is CARBON_13
    assert find_isotope("²⁹Si") is SILICON_29


def test_selection_splits_sites_into_kept_distant_and_dropped():
    sites = Sites.from_couplings([1, -5, -6, 2, 250, 30], [1, 2, 1, -9, 3, 40])
    assert sites.a_par_khz.tolist() == [-6, 2, 30]
    assert sites.a_perp_khz.tolist() == [1, 9, 40]
    assert sites.distant.count.sum() == pytest.approx(2)
    assert sites.error_khz[2] == pytest.approx(0.1 + 0.005 * 50)
    assert np.isnan(sites.position_ang).all()


@pytest.mark.parametrize("turn", [0, 30, 17])
def test_orbits_follow_c3v_however_the_mirrors_lie(turn):
    # Two orbits share one ring and one coupling: only the geometry tells them apart.
    six, three = [10, -10, 130, 110, 250, 230], [60, 180, 300]
    position = np.vstack([ring(np.add(six + three, turn)), [0, 0, 7]])
    sites = Sites.from_couplings([20] * 10, [10] * 10, position_ang=position)
    assert sites.orbit_size[sites.orbit].tolist() == [6] * 6 + [3] * 3 + [1]


def test_symmetric_positions_with_other_couplings_or_isotopes_stay_apart():
    position = ring([0, 120, 240])
    sites = Sites.from_couplings([20, 20.02, 20.2], [10] * 3, position_ang=position)
    assert sites.orbit.tolist() == [0, 0, 1]
    assert sites.orbit_a_par_khz == pytest.approx([20.01, 20.2])
    assert sites.a_par_khz.tolist() == [20, 20.02, 20.2]
    mixed = Sites.from_couplings([20] * 3, [9] * 3, position_ang=position, isotope=["Si", "C", "C"])
    assert mixed.orbit.tolist() == [1, 0, 0]
    assert mixed.orbit_isotope.tolist() == [0, 1]
    assert mixed.gamma_khz_per_gauss.tolist() == [-0.84655, 1.07084, 1.07084]


def test_a_chain_of_near_neighbours_is_not_one_orbit():
    sites = Sites.from_couplings(20 + 0.002 * np.arange(500), np.full(500, 10))
    assert np.abs(sites.a_par_khz - sites.orbit_a_par_khz[sites.orbit]).max() < 0.005


def test_orbit_numbers_do_not_depend_on_row_order():
    a_par, a_perp = np.array([30, -8, 30, 12, -8.0]), np.array([5, 6, 5, 7, 9.0])
    assert Sites.from_couplings(a_par, a_perp).orbit.tolist() == [3, 0, 3, 2, 1]
    assert Sites.from_couplings(a_par[::-1], a_perp[::-1]).orbit.tolist() == [1, 2, 3, 0, 3]


def test_the_dft_table_has_the_papers_sites(data_dir):
    table = np.delete(np.loadtxt(data_dir / "nv-2.txt"), [0, 2797], axis=0)
    a_par, a_perp = 1e3 * table[:, 7], 1e3 * np.hypot(table[:, 9], table[:, 10])
    sites = Sites.from_couplings(a_par, a_perp, position_ang=table[:, 2:5])
    assert len(sites) == 3518
    assert np.bincount(sites.orbit_size).tolist() == [0, 11, 0, 185, 0, 0, 492]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a_par_khz": [], "a_perp_khz": []}, "is empty"),
        ({"a_par_khz": [0.02, 0.03], "a_perp_khz": [0.01, 0.01]}, "No site.*in kHz"),
        ({"a_par_khz": [20, np.nan]}, "non-finite"),
        ({"a_perp_khz": [10]}, "a_perp_khz has 1 values"),
        ({"a_perp_khz": ["x", "y"]}, "real numbers"),
        ({"position_ang": [[1, 2, 3], [1, 2, 3.001]]}, "index 0 and 1 have the same position"),
        ({"position_ang": [[1, 2], [3, 4]]}, r"must be \(2, 3\)"),
        ({"isotope": "14N"}, "'14N' is not one of"),
        ({"isotope": ["C"] * 3}, "isotope has 3 values"),
        ({"isotope": [CARBON_13, Isotope("13C", 1.0, 0.5)]}, "share a name"),
        ({"min_khz": 300}, "min_khz < max_khz"),
        ({"error_khz": 0}, "above zero"),
    ],
)
def test_bad_tables_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Sites.from_couplings(**{"a_par_khz": [20, 30], "a_perp_khz": [10, 10]} | change)


def test_bath_array_is_read_by_its_fields():
    bath = np.zeros(2, [("N", "U16"), ("xyz", float, 3), ("A", float, (3, 3))])
    bath["N"], bath["xyz"] = ["29Si", "13C"], [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(InputError, match="from_point_dipole"):
        Sites.from_bath_array(bath)
    bath["A"][:, 2] = [[3, -4, -20], [6, 8, 30]]
    sites = Sites.from_bath_array(bath)
    assert (sites.a_par_khz.tolist(), sites.a_perp_khz.tolist()) == ([-20, 30], [5, 10])
    assert sites.abundance.tolist() == [0.0468, 0.0107]
    with pytest.raises(InputError, match="needs the fields"):
        Sites.from_bath_array(np.zeros(3))


def test_abundance_changes_one_isotope_and_the_distant_bath():
    sites = Sites.from_couplings([20, 30, 2], [9, 9, 3], isotope=["C", "Si", "Si"])
    purified = sites.with_abundance({"Si29": 0.00468})
    assert purified.abundance.tolist() == [0.0107, 0.00468]
    experiment = Experiment(np.linspace(0.1, 4, 50), 32, 311)
    expected = 0.00468 * dip_depths(experiment, 2, 3, SILICON_29.gamma_khz_per_gauss)[0]
    np.testing.assert_allclose(bath_depth(purified, experiment), expected, atol=1e-12)
    with pytest.raises(InputError, match="several isotopes"):
        sites.with_abundance(0.01)
    with pytest.raises(InputError, match="fraction"):
        sites.with_abundance({"C": 1.07})


def test_no_distant_sites_give_no_depth():
    depth = bath_depth(Sites.from_couplings([20], [10]), Experiment([1, 2], 8, 311))
    assert depth.tolist() == [0, 0]


def test_compression_keeps_the_bath_dip_at_256_pulses():
    every, sites = diamond(min_khz=0), diamond()
    a_par, a_perp = every.orbit_a_par_khz, every.orbit_a_perp_khz
    weak = np.maximum(np.abs(a_par), a_perp) <= 5
    larmor = 403 * CARBON_13.gamma_khz_per_gauss
    experiment = Experiment(1e3 * 35 / (4 * larmor + np.linspace(-14, 14, 150)), 256, 403)
    exact = 0.0107 * every.orbit_size[weak] @ dip_depths(experiment, a_par[weak], a_perp[weak])
    assert len(sites.distant) <= 400
    assert sites.distant.count.sum() == pytest.approx(every.orbit_size[weak].sum())
    assert exact.max() > 1
    assert np.abs(bath_depth(sites, experiment) - exact).max() < 0.015 * exact.max()


def test_a_kept_bath_depth_serves_only_the_same_sites_and_points():
    sites, points = Sites.from_couplings([20, 1], [10, 2]), Experiment([1, 2], 8, 311)
    first = bath_depth(sites, points).copy()
    bath_depth(sites, points)[:] = np.nan
    np.testing.assert_array_equal(bath_depth(sites, Experiment([1, 2], 8, 311)), first)
    assert (bath_depth(sites, Experiment([1, 2], 16, 311)) != first).all()
    assert (bath_depth(sites.with_abundance(0.5), points) > first).all()
