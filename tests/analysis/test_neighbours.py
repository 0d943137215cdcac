from analysis.made_up import healthy

from hmcjax.analysis.neighbours import neighbours


def test_a_fit_without_splittings_has_no_neighbours():
    table = neighbours(healthy())
    assert table.empty and {"spin", "partner", "site_pairs"} <= set(table)
