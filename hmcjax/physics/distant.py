"""The many sites that are too weak to resolve one by one, and the broad dips they cut together."""

from dataclasses import dataclass

import numpy as np

_BINS = 133
_ROWS_PER_BIN = 3


def _bins(a_par: np.ndarray, a_perp: np.ndarray) -> list[np.ndarray]:
    """The sites of each bin, found by halving whichever bin blurs the sum most.

    A∥ sets where a dip falls, so bins are narrow in A∥ and wide in A⊥.
    """
    weight = a_perp**2 + 1e-18  # sites on the axis cut no dip, but must not divide by zero
    features = np.stack([a_par, 0.01 * weight / np.sqrt(weight.max())])

    def spread(members: np.ndarray) -> tuple[float, np.ndarray]:
        values, weights = features[:, members], weight[members]
        offsets = values - (values @ weights / weights.sum())[:, None]
        moments = offsets**2 @ weights
        upper = offsets[moments.argmax()] > 0
        return (moments.sum() if 0 < upper.sum() < upper.size else 0.0), upper

    bins = [np.arange(a_par.size)]
    spreads = [spread(bins[0])]
    while len(bins) < _BINS:
        worst = int(np.argmax([blur for blur, _ in spreads]))
        if spreads[worst][0] == 0:
            break
        members, (_, upper) = bins.pop(worst), spreads.pop(worst)
        for half in (members[upper], members[~upper]):
            bins.append(half)
            spreads.append(spread(half))
    return bins


def _quadrature(a_par: np.ndarray, a_perp: np.ndarray) -> np.ndarray:
    """A∥, A⊥ and count of the rows that stand for one bin: its Gauss rule in A⊥².

    Long sequences saturate even weak dips, so one rms A⊥ is not enough. Three rows keep the
    number of sites and the first five moments of A⊥².
    """
    square = a_perp**2
    powers = np.vander((square - square.mean()) / (square.max() or 1), _ROWS_PER_BIN)
    basis, size, _ = np.linalg.svd(powers, full_matrices=False)
    basis = basis[:, size > 1e-6 * size[0]]
    nodes, rotation = np.linalg.eigh(basis.T * square @ basis)
    share = basis @ rotation
    return np.stack([a_par @ share**2, np.sqrt(np.abs(nodes)), share.sum(axis=0) ** 2])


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
        """Compress single sites to fewer than 400 rows an isotope. Counts need not be whole."""
        rows, kinds = [np.empty((3, 0))], []
        for kind in np.unique(isotope):
            a_par, a_perp = a_par_khz[isotope == kind], a_perp_khz[isotope == kind]
            for members in _bins(a_par, a_perp):
                rows.append(_quadrature(a_par[members], a_perp[members]))
                kinds += [kind] * rows[-1].shape[1]
        a_par, a_perp, count = np.concatenate(rows, axis=1)
        return cls(a_par, a_perp, np.array(kinds, dtype=np.int32), count)

    def __len__(self) -> int:
        return self.count.size

    def __repr__(self) -> str:
        return f"<DistantBath: {self.count.sum():,.0f} sites in {len(self)} rows>"
