"""The many sites that are too weak to resolve one by one, and the broad dips they cut together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hmcjax.spins.coherence import dip_depths
from hmcjax.spins.trace import Experiment

if TYPE_CHECKING:
    from hmcjax.spins.sites import Sites

MAX_ROWS = 400


def _bins(a_par: np.ndarray, a_perp: np.ndarray) -> np.ndarray:
    """A bin number below `MAX_ROWS` for each site.

    Bins are halved where they blur the sum most. A∥ sets where a dip falls and must be fine,
    while a weak dip is nearly linear in A⊥², so coarse bins in A⊥ lose little.
    """
    weight = a_perp**2
    features = np.stack([a_par, 0.5 * weight / a_perp.max()])

    def spread(members: np.ndarray) -> tuple[float, np.ndarray]:
        values, weights = features[:, members], weight[members]
        offsets = values - (values @ weights / weights.sum())[:, None]
        moments = offsets**2 @ weights
        upper = offsets[moments.argmax()] > 0
        return (moments.sum() if 0 < upper.sum() < upper.size else 0.0), upper

    bins = [np.arange(a_par.size)]
    spreads = [spread(bins[0])]
    while len(bins) < MAX_ROWS:
        worst = int(np.argmax([blur for blur, _ in spreads]))
        if spreads[worst][0] == 0:
            break
        members, (_, upper) = bins.pop(worst), spreads.pop(worst)
        for half in (members[upper], members[~upper]):
            bins.append(half)
            spreads.append(spread(half))
    number = np.empty(a_par.size, dtype=np.int32)
    for index, members in enumerate(bins):
        number[members] = index
    return number


@dataclass(frozen=True, eq=False, repr=False)
class DistantBath:
    """The sites below the coupling floor. Each row stands for `count` sites with like couplings."""

    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    isotope: np.ndarray
    count: np.ndarray

    @classmethod
    def of(
        cls, a_par_khz: np.ndarray, a_perp_khz: np.ndarray, isotope: np.ndarray
    ) -> "DistantBath":
        """Compress single sites to at most 400 rows an isotope, keeping Σ A⊥² in each row."""
        rows = [np.empty((4, 0))]
        for kind in np.unique(isotope):
            # The floor gives sites on the axis, which cut no dip, a weight that can be divided by.
            a_par = a_par_khz[isotope == kind]
            a_perp = np.maximum(a_perp_khz[isotope == kind], 1e-9)
            number = _bins(a_par, a_perp)
            count, weight = np.bincount(number), np.bincount(number, a_perp**2)
            centre = np.bincount(number, a_par * a_perp**2) / weight
            rows.append(np.stack([centre, np.sqrt(weight / count), 0 * count + kind, count]))
        a_par, a_perp, kinds, count = np.concatenate(rows, axis=1)
        return cls(a_par, a_perp, kinds.astype(np.int32), count.astype(np.int32))

    def __len__(self) -> int:
        return self.count.size

    def __repr__(self) -> str:
        return f"<DistantBath: {self.count.sum():,} sites in {len(self)} rows>"


def bath_depth(sites: "Sites", experiment: Experiment) -> np.ndarray:
    """Σ abundance · count · (1 − M) over the distant bath, at each point.

    Averaged over which sites hold a spin, that bath multiplies the coherence by exp(−depth).
    """
    bath = sites.distant
    gamma = np.array([kind.gamma_khz_per_gauss for kind in sites.isotopes])[bath.isotope]
    spins = np.array([kind.abundance for kind in sites.isotopes])[bath.isotope] * bath.count
    return spins @ dip_depths(experiment, bath.a_par_khz, bath.a_perp_khz, gamma)
