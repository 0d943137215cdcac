import numpy as np
import pytest
from scipy.spatial import KDTree

from hmcjax.errors import InputError
from hmcjax.physics.lattices import diamond, silicon_carbide

EVERY_SITE = {"min_khz": 0, "max_khz": np.inf, "radius_ang": 12}


def test_diamond_is_tetrahedral_and_lacks_the_nitrogen_and_the_vacancy():
    sites = diamond(**EVERY_SITE)
    tree, bond = KDTree(sites.position_ang), 1.5446
    inner = sites.position_ang[np.linalg.norm(sites.position_ang, axis=1) < 7]
    neighbours = tree.query_ball_point(inner, 1.01 * bond, return_length=True) - 1
    assert np.bincount(neighbours).tolist() == [0, 0, 0, 6, len(inner) - 6]
    assert tree.query([[0, 0, -0.157], [0, 0, -1.702]])[0] == pytest.approx([bond] * 2, abs=1e-3)
    assert len(sites) == pytest.approx(8 / 3.567**3 * 4 / 3 * np.pi * 12**3, rel=0.03)
    assert set(sites.orbit_size) == {1, 3, 6}


def test_a_site_on_the_axis_has_the_textbook_coupling():
    sites = diamond()
    axial = np.hypot(*sites.position_ang[:, :2].T) < 1e-6
    distance = np.abs(sites.position_ang[axial, 2] + 2.19)
    assert axial.sum() > 5
    np.testing.assert_allclose(sites.a_par_khz[axial], 2 * 19885 / distance**3, rtol=1e-3)
    assert sites.a_perp_khz[axial].max() < 1e-9


def test_diamond_agrees_with_dft_as_well_as_its_errors_say(data_dir):
    table, sites = np.loadtxt(data_dir / "nv-2.txt"), diamond()
    apart, row = KDTree(table[:, 2:5]).query(sites.position_ang)
    assert apart.max() < 0.1
    miss = np.abs(sites.a_par_khz - 1e3 * table[row, 7])
    distance = np.linalg.norm(sites.position_ang - [0, 0, -2.19], axis=1)
    for low, high, published in ((5, 8, 19), (8, 12, 1.1), (12, 16, 0.2), (16, 22, 0.1)):
        shell = (low < distance) & (distance < high)
        assert 0.5 < np.median(miss[shell]) / published < 2
        # Half of a Cauchy distribution lies within its half-width.
        assert 0.3 < np.mean(miss[shell] < sites.error_khz[shell]) < 0.8


@pytest.mark.parametrize(("divacancy", "mirrored"), [("hh", True), ("kk", False)])
def test_silicon_carbide_has_the_right_bonds_signs_and_stacking(divacancy, mirrored):
    sites = silicon_carbide(divacancy=divacancy, **EVERY_SITE)
    tree = KDTree(sites.position_ang)
    first, second = tree.query_pairs(2.0, output_type="ndarray").T
    assert first.size > len(sites)
    assert (sites.isotope[first] != sites.isotope[second]).all()
    assert [kind.name for kind in sites.isotopes] == ["13C", "29Si"]
    axial = np.hypot(*sites.position_ang[:, :2].T) < 1e-6
    assert (sites.a_par_khz * sites.gamma_khz_per_gauss)[axial].min() > 0
    # At a hexagonal site the three carbons below are eclipsed by the three silicons above.
    below = sites.position_ang[tree.query([0, 0, 0], 3)[1]]
    assert (tree.query(below * [1, 1, 0] + [0, 0, 10.053 / 4])[0].max() < 1e-3) == mirrored


@pytest.mark.parametrize("lattice", [diamond, silicon_carbide])
def test_tensors_are_dipolar_and_hold_the_couplings(lattice):
    sites = lattice(**EVERY_SITE)
    tensor = sites.tensor_khz
    np.testing.assert_allclose(tensor[:, 2, 2], sites.a_par_khz, atol=1e-9)
    np.testing.assert_allclose(np.hypot(*tensor[:, 2, :2].T), sites.a_perp_khz, atol=1e-9)
    np.testing.assert_allclose(tensor, tensor.transpose(0, 2, 1), atol=1e-9)
    values = np.linalg.eigvalsh(tensor / sites.gamma_khz_per_gauss[:, None, None])
    np.testing.assert_allclose(values / values[:, 2:], np.tile([-0.5, -0.5, 1], (len(sites), 1)))


def test_diamond_tensors_have_the_frame_and_signs_of_dft(data_dir):
    table, sites = np.loadtxt(data_dir / "nv-2.txt"), diamond()
    far = np.linalg.norm(sites.position_ang - [0, 0, -2.19], axis=1) > 12
    dft = 1e3 * table[KDTree(table[:, 2:5]).query(sites.position_ang[far])[1], 5:]
    ours = sites.tensor_khz[far][:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    assert (np.median(np.abs(ours - dft), axis=0) < 0.1 * np.median(np.abs(dft), axis=0)).all()


def test_silicon_carbide_has_its_dipole_height_errors_and_zero_field_splitting():
    sites = silicon_carbide(min_khz=0, radius_ang=22)
    from_dipole = sites.position_ang - [0, 0, -0.5]
    distance = np.linalg.norm(from_dipole, axis=1)
    # A dipolar tensor's long axis points at the dipole.
    strength = 2 * 19885 / 1.07084 * sites.gamma_khz_per_gauss / distance**3
    turned = np.einsum("sij,sj->si", sites.tensor_khz, from_dipole)
    np.testing.assert_allclose(turned, strength[:, None] * from_dipole, rtol=1e-3, atol=1e-6)

    nv, scale = diamond(min_khz=0, radius_ang=22), 1.885 / 1.5446
    nv_distance = np.linalg.norm(nv.position_ang - [0, 0, -2.19], axis=1)
    carbon = sites.gamma_khz_per_gauss > 0
    for radius in (11, 13):
        scaled = np.median(nv.error_khz[np.abs(nv_distance * scale - radius) < 0.5]) / scale**3
        assert (
            2 < np.median(sites.error_khz[carbon & (np.abs(distance - radius) < 0.5)]) / scaled < 5
        )
    assert sites.error_khz[distance > 10].min() > 0.2

    purified = silicon_carbide(abundance={"29Si": 0.002}, divacancy="hh", radius_ang=8)
    assert (sites.zero_field_mhz, purified.zero_field_mhz, nv.zero_field_mhz) == (1305, 1336, 2870)


def test_options_reach_the_table():
    sites = diamond(20, 100, 0.001, radius_ang=15)
    strength = np.maximum(np.abs(sites.a_par_khz), sites.a_perp_khz)
    assert 20 < strength.min() < strength.max() < 100
    assert set(sites.abundance) == {0.001}
    purified = silicon_carbide(abundance={"29Si": 0.002}, radius_ang=10)
    assert set(purified.abundance) == {0.0107, 0.002}


def test_bad_options_are_named():
    with pytest.raises(InputError, match="'hh' or 'kk'"):
        silicon_carbide(divacancy="kh")
    with pytest.raises(InputError, match="radius_ang"):
        diamond(radius_ang=1e4)
    with pytest.raises(InputError, match="No site"):
        diamond(1e6, 2e6, radius_ang=8)
