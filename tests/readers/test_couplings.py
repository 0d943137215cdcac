"""Site tables and spin lists."""

import io

import numpy as np
import pytest

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.sites import read_sites
from hmcjax.readers.spin_lists import read_spins


@pytest.mark.parametrize("read", [read_sites, read_spins])
@pytest.mark.parametrize(
    "text",
    [
        "A∥ (kHz);A⊥ (kHz)\n-10,5;50",
        "A_par/2π (MHz),A_perp/2π (Hz)\n-0.0105,50000",
        "Azz [MHz],Axz [MHz],Ayz [MHz]\n-0.0105,0.03,-0.04",
    ],
)
def test_headings_and_units(read, text):
    found = read(io.StringIO(text))
    assert (found.a_par_khz[0], found.a_perp_khz[0]) == pytest.approx((-10.5, 50))


def test_a_unit_is_never_guessed():
    with pytest.raises(InputError, match="unit='kHz'"):
        read_sites({"a_par": [10], "a_perp": [20]})
    assert read_sites({"a_par": [0.01], "a_perp": [0.02]}, unit="MHz").a_perp_khz[0] == 20


def test_positions_isotopes_and_missing_rows():
    text = "x_nm,y_nm,z_nm,a_par_khz,a_perp_khz,isotope\n1,2,3,10,20,29Si\n1,1,1,,5,13C\n"
    with pytest.warns(FitWarning, match="Dropped 1 of 2"):
        sites = read_sites(io.StringIO(text))
    assert sites.position_ang.tolist() == [[10, 20, 30]]
    assert sites.gamma_khz_per_gauss[0] < 0


def test_the_dft_layout_leaves_out_the_defect_and_the_ends_of_the_range():
    places = [(0, 0, 0), (0, 0, -1.6), (3, 4, 0), (6, 8, 0), (0, 3, 4)]
    rows = [
        [at, np.linalg.norm(place), *place, 0, 0, a_zz, 0, 0.0003, 0.0004]
        for at, (place, a_zz) in enumerate(zip(places, [0.1, 0.1, -0.02, 0.001, 0.3], strict=True))
    ]
    sites = read_sites(io.StringIO("\n".join(" ".join(map(str, row)) for row in rows)))
    np.testing.assert_allclose([sites.a_par_khz, sites.a_perp_khz], [[-20], [0.5]])


def test_an_empty_selection_is_refused():
    with pytest.raises(InputError, match="min_khz"):
        read_sites({"a_par_khz": [1], "a_perp_khz": [2]})
    with pytest.raises(InputError, match="no row is left"):
        read_spins({"a_par_khz": [1], "a_perp_khz": [2], "how": ["fit"]}, where="how=measured")


def test_a_spin_list_with_labels_errors_and_a_selection():
    text = "label,how,a_par_khz,a_par_err,a_perp_khz\nC1,fit,1,,2\nC2,Measured,3,0.1,4\n"
    spins = read_spins(io.StringIO(text), where="how=measured")
    assert (spins.label, spins.a_par_err.tolist(), spins.a_perp_err) == (("C2",), [0.1], None)


def test_a_row_of_totals_is_no_spin():
    with pytest.warns(FitWarning, match="Total"):
        spins = read_spins(io.StringIO("label,a_par_khz,a_perp_khz\nC1,1,2\nC2,3,4\nTotal,4,6"))
    assert spins.label == ("C1", "C2")


def test_published_tables(data_dir):
    sites = read_sites(data_dir / "nv-2.txt")
    assert len(sites) == 3518
    assert np.bincount(sites.orbit_size).tolist() == [0, 11, 0, 185, 0, 0, 492]
    assert len(read_spins(data_dir / "nv403G-spins.csv", where={"how": "measured"})) == 27


def test_six_components_give_the_full_tensor():
    parts = {"Axx": 1, "Ayy": 2, "Azz": 30, "Axy": 4, "Axz": 5, "Ayz": 6}
    table = {name: [value / 1000] for name, value in parts.items()}
    tensor = read_sites(table, unit="MHz").tensor_khz
    np.testing.assert_allclose(tensor, [[[1, 4, 5], [4, 2, 6], [5, 6, 30]]])
    del table["Axy"]
    assert read_sites(table, unit="MHz").tensor_khz is None


def test_the_published_table_keeps_its_tensors(data_dir):
    sites = read_sites(data_dir / "nv-2.txt")
    np.testing.assert_allclose(sites.tensor_khz[:, 2, 2], sites.a_par_khz)
    np.testing.assert_allclose(np.hypot(*sites.tensor_khz[:, :2, 2].T), sites.a_perp_khz)
