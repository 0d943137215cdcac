"""The broad dips of the distant bath."""

from functools import lru_cache

import numpy as np

from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import BySettings, Experiment


# Every summary of a fit asks for the same points, and so does every defect of a screening.
@lru_cache(maxsize=16)
def _depth(sites: Sites, points: BySettings) -> np.ndarray:
    bath = sites.distant
    gamma = np.array([kind.gamma_khz_per_gauss for kind in sites.isotopes])[bath.isotope]
    spins = np.array([kind.abundance for kind in sites.isotopes])[bath.isotope] * bath.count
    couplings = bath.a_par_khz, bath.a_perp_khz, gamma
    return spins @ dip_depths(points.experiment, *couplings, zero_field_mhz=sites.zero_field_mhz)


def bath_depth(sites: Sites, experiment: Experiment) -> np.ndarray:
    """Σ abundance · count · (1 − M) over the distant bath, at each point.

    Averaged over which sites hold a spin, that bath multiplies the coherence by exp(−depth).
    """
    return _depth(sites, BySettings(experiment)).copy()
