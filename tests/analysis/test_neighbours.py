import json
from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import healthy, posterior, spin, trace

from hmcjax.analysis.neighbours import neighbours
from hmcjax.physics.sites import Sites
from hmcjax.readers.sites import read_sites
from hmcjax.store.export import summary_json

SPINS = np.array([[78.0, 29.0], [40.0, 22.0], [-33.0, 24.0], [20.0, 12.0]])
SHAPE = (2, 40)


def split(splittings_hz, spreads_hz=5.0, spins=SPINS, **options):
    """Sure spins, the strongest first, with these splittings."""
    random = np.random.default_rng(0)
    slots = [spin(random, centre, shape=SHAPE) for centre in spins]
    result = posterior(slots, traces=(trace(spins=spins),), **options)
    which = np.abs(np.nan_to_num(result.draws["a_par_khz"])[..., None] - spins[:, 0]).argmin(-1)
    spread = np.broadcast_to(spreads_hz, len(spins))[which]
    drawn = np.abs(random.normal(np.array(splittings_hz, float)[which], spread))
    return replace(result, draws=result.draws | {"splitting_hz": drawn, "width_hz": 0 * drawn})


def pairs(table):
    return table[["group", "spin", "partner"]].to_numpy().tolist()


def test_a_fit_without_splittings_has_no_neighbours():
    table = neighbours(healthy(shape=SHAPE))
    assert table.empty and {"spin", "partner", "site_pairs"} <= set(table)


def test_spins_pair_up_by_their_splittings():
    result = split([476, 268, 470, 272])
    table = neighbours(result)
    assert pairs(table) == [[1, 1, 3], [2, 2, 4]]
    assert table["splitting_hz"].tolist() == pytest.approx([473, 270], abs=3)
    assert table["site_pairs"].tolist() == [(), ()]  # the generated lattice cannot place them
    assert "Spins 1 and 3 share a splitting of about 47" in repr(result)
    assert "splitting (Hz)" in repr(result)
    assert [pair["partner"] for pair in json.loads(summary_json(result))["neighbours"]] == [3, 4]


def test_a_vague_or_a_lone_splitting_makes_no_pair():
    assert neighbours(split([476, 476, 1370, 30], [5, 150, 5, 30])).empty


def test_three_spins_with_one_splitting_form_one_group():
    assert pairs(neighbours(split([476, 476, 476, 130]))) == [[1, 1, 2], [1, 1, 3], [1, 2, 3]]


def test_only_sites_at_the_right_offset_suit_a_pair():
    # Two carbons 2.52 Å apart, across the field, split each other by 475 Hz.
    places = [[0, 0, 5], [2.52, 0, 5], [0, 0, 7.52], [9, 9, 5], [0, 2.52, 5]]
    sites = Sites.from_couplings(*SPINS[[0, 1, 1, 1, 2]].T, position_ang=places, name="table")
    result = split([476, 476, 900, 130], sites=sites)
    assert neighbours(result)["site_pairs"].tolist() == [((0, 1),)]
    assert "(0.00, 0.00, 5.00) and (2.52, 0.00, 5.00) Å" in repr(result)
    assert "No pair of sites suits them" in repr(split([130, 130, 900, 476], sites=sites))


def test_the_dft_table_pairs_up_four_measured_spins_as_spectroscopy_does(data_dir):
    c3, c2, c1, c4 = (31.25, 8), (23.22, 13), (20.72, 12), (14.07, 13)
    sites = read_sites(data_dir / "nv-2.txt")
    table = neighbours(split([476] * 4, spins=np.array([c3, c2, c1, c4]), sites=sites))
    assert len(table) == 6
    assert pairs(table[table["best"]]) == [[1, 1, 2], [1, 3, 4]]
