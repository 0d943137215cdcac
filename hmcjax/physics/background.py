"""The broad dips of the distant bath."""

import numpy as np

from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Experiment


def bath_depth(sites: Sites, experiment: Experiment) -> np.ndarray:
    """Σ abundance · count · (1 − M) over the distant bath, at each point.

    Averaged over which sites hold a spin, that bath multiplies the coherence by exp(−depth).
    """
    bath = sites.distant
    gamma = np.array([kind.gamma_khz_per_gauss for kind in sites.isotopes])[bath.isotope]
    spins = np.array([kind.abundance for kind in sites.isotopes])[bath.isotope] * bath.count
    couplings = bath.a_par_khz, bath.a_perp_khz, gamma
    return spins @ dip_depths(experiment, *couplings, zero_field_mhz=sites.zero_field_mhz)
