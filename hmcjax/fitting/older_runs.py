"""What it takes to resume the runs of release 0.1, which are saved in format version 1.

That release sampled continuous couplings without splittings or a host nucleus, and had other
couplings in its generated SiC lattice. A finished run stands. An unfinished one starts afresh.
"""

import math
import re

from hmcjax.physics.sites import Sites

COPY = "format-1"
STARTED_AFRESH = (
    "The checkpoint was written by hmcjax 0.1, whose model and sampler differ, so this fit started "
    f"afresh. The earlier files are kept in the run's folder {COPY}."
)
FITTED_EARLIER = "Fitted by hmcjax 0.1, which has no splittings, host nitrogen or strong spins."
_REVISED_LATTICE = re.compile(r"4H-SiC \w+ divacancy \(point dipole\)")
# The revised couplings take a few sites across `min_khz` and `max_khz`. Other limits take many.
_SITES_GAINED_OR_LOST = {"rel_tol": 0.03, "abs_tol": 8}


def lattice_was_revised(sites: Sites) -> bool:
    """Whether these sites come from a call that gave other couplings in release 0.1."""
    return sites.tensor_khz is not None and bool(_REVISED_LATTICE.fullmatch(sites.name))


def is_earlier_lattice(saved: Sites, given: Sites) -> bool:
    """Whether `saved` is what release 0.1 generated for the call that gives `given`."""
    return (
        lattice_was_revised(given)
        and saved.tensor_khz is None
        and (saved.name, saved.isotopes) == (given.name, given.isotopes)
        and math.isclose(len(saved), len(given), **_SITES_GAINED_OR_LOST)
    )
