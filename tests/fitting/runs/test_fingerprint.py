from dataclasses import replace

import numpy as np

import hmcjax
from hmcjax.fitting import fingerprint
from hmcjax.model.settings import Settings

SITES = hmcjax.diamond(min_khz=40, radius_ang=7)


def identity(sites=SITES, **measured):
    trace = hmcjax.Trace([1, 2], [0.9, 0.8], pulses=8, field_gauss=311, **measured)
    return fingerprint.identity([trace], sites, Settings(), 0)


def test_levels_and_tilts_are_told_apart():
    kinds = [{}, {"transition": 1}, {"levels": (0.5, 1.5)}, {"levels": (-0.5, 0.5)}]
    kinds += [{"levels": (-1, 1)}, {"tilt_deg": 2}, {"tilt_deg": [2, 3]}]
    assert len({identity(**kind)["data"] for kind in kinds}) == len(kinds)
    assert identity(levels=(1, 0)) == identity(transition=1)


def test_tensors_and_the_zero_field_splitting_are_told_apart():
    turned = SITES.tensor_khz + np.diag([1.0, -1.0, 0.0])
    for change in ({"tensor_khz": turned}, {"tensor_khz": None}, {"zero_field_mhz": 1305.0}):
        other = replace(SITES, **change)
        assert "tensors" in " ".join(fingerprint.differences(identity(), identity(other)))
        assert fingerprint.of_sites(other) != fingerprint.of_sites(SITES)


def test_a_run_without_tensors_matches_the_same_sites_with_them():
    assert fingerprint.differences(identity(replace(SITES, tensor_khz=None)), identity()) == []
