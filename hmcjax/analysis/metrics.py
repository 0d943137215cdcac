"""The paper's measures of how well a posterior recovers a known bath. See docs/metrics.md.

`posterior` is anything with a `.draws` dict, that dict, or the tuple (a_par_khz, a_perp_khz) or
(a_par_khz, a_perp_khz, isotope) of arrays with shape (..., slot) and NaN in empty slots.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.analysis.matching import drawn_triples, held, modal_configuration, near, triples, window
from hmcjax.errors import InputError
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.simulate import Bath
from hmcjax.physics.sites import Sites

BAND_EDGES_KHZ = (0.0, 10.0, 25.0, 50.0, 100.0, math.inf)
_HEADINGS = {
    "detection_rate": "detection",
    "baseline": "baseline",
    "k_discrepancy": "|Δk|",
    "false_absence_rate": "false absence",
    "precision": "precision",
    "recall": "recall",
}


def baseline_probability(group: int, at_least: int = 1, *, drawn: int, sites: int) -> float:
    """The chance that `drawn` spins, put at random on `sites` sites, hit a group that often.

    `group` is the number of sites that are equivalent to the spin in question.
    """
    if not (0 <= group <= sites and 0 <= drawn <= sites):
        raise InputError(f"group ({group}) and drawn ({drawn}) must be from 0 to sites ({sites}).")
    fewer = range(min(at_least, drawn + 1))
    ways = sum(math.comb(group, n) * math.comb(sites - group, drawn - n) for n in fewer)
    return 1 - ways / math.comb(sites, drawn)


def _modal_count(present: np.ndarray) -> int:
    return int(np.bincount(present.sum(axis=-1)).argmax())


def _baselines(spins: np.ndarray, sites: Sites, drawn: int, reach: np.ndarray) -> np.ndarray:
    groups = near(spins, triples(sites), reach).sum(axis=1).tolist()
    ranks = np.tril(near(spins, spins, reach)).sum(axis=1).tolist()
    pairs = zip(groups, ranks, strict=True)
    return np.array([baseline_probability(*pair, drawn=drawn, sites=len(sites)) for pair in pairs])


def detection_rates(
    posterior: Any, bath: Bath | ReferenceSpins, tolerance_khz: ArrayLike = 0.1
) -> np.ndarray:
    """For each spin of `bath`, the share of draws that hold it, with multiplicity counted."""
    draws = drawn_triples(posterior, bath.isotopes)
    return held(triples(bath), draws, window(tolerance_khz)).mean(axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The metrics of one bath or of several. Each property has one value for each band.

    `overall` gives the same over all bands. A value is NaN where there is nothing to average.
    `rates` holds the detection rate of each true spin, beside its `a_par_khz` and `a_perp_khz`.
    """

    edges_khz: tuple[float, ...]
    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    rates: np.ndarray
    tallies: dict[str, np.ndarray]  # (bath, band + 1, 2): each metric's sum and count
    per_bath: bool = False

    @classmethod
    def pool(cls, scores: Iterable["Score"], *, per_bath: bool = False) -> "Score":
        """Several baths as one. Each spin counts the same or, as in the paper, each bath."""
        parts = list(scores)
        if len({part.edges_khz for part in parts}) != 1:
            raise InputError("Pooling needs at least one score, and the same edges_khz in all.")
        return cls(
            parts[0].edges_khz,
            np.concatenate([part.a_par_khz for part in parts]),
            np.concatenate([part.a_perp_khz for part in parts]),
            np.concatenate([part.rates for part in parts]),
            {name: np.concatenate([p.tallies[name] for p in parts]) for name in _HEADINGS},
            per_bath,
        )

    def _mean(self, name: str) -> np.ndarray:
        total, count = np.moveaxis(self.tallies[name], -1, 0)
        if self.per_bath:
            total, count = total / np.maximum(count, 1), count > 0
        return total.sum(axis=0) / np.where(count.any(axis=0), count.sum(axis=0), np.nan)

    @property
    def spins(self) -> np.ndarray:
        """The number of true spins."""
        return self.tallies["detection_rate"][:, :-1, 1].sum(axis=0).astype(int)

    @property
    def detection_rate(self) -> np.ndarray:
        """The share of draws that hold a true spin."""
        return self._mean("detection_rate")[:-1]

    @property
    def baseline(self) -> np.ndarray:
        """The detection rate of draws that pick their sites at random."""
        return self._mean("baseline")[:-1]

    @property
    def k_discrepancy(self) -> np.ndarray:
        """|most frequent number of spins − true number|, averaged over baths."""
        return self._mean("k_discrepancy")[:-1]

    @property
    def false_absence_rate(self) -> np.ndarray:
        """The share of draws that lack a spin of the modal configuration: the paper's FP."""
        return self._mean("false_absence_rate")[:-1]

    @property
    def precision(self) -> np.ndarray:
        """The share of the modal configuration's spins that are true."""
        return self._mean("precision")[:-1]

    @property
    def recall(self) -> np.ndarray:
        """The share of the true spins that are in the modal configuration."""
        return self._mean("recall")[:-1]

    @property
    def overall(self) -> dict[str, float]:
        return {name: float(self._mean(name)[-1]) for name in _HEADINGS}

    @property
    def bands(self) -> list[str]:
        pairs = zip(self.edges_khz, self.edges_khz[1:], strict=False)
        return [f"{low:g}–{high:g}" if high < math.inf else f"≥ {low:g}" for low, high in pairs]

    def __repr__(self) -> str:
        columns = [["|A| (kHz)", *self.bands, "all"]]
        columns.append(["spins", *map(str, self.spins), str(self.spins.sum())])
        for name, heading in _HEADINGS.items():
            columns.append(
                [heading, *("–" if np.isnan(v) else f"{v:.2f}" for v in self._mean(name))]
            )
        padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def score(
    posterior: Any,
    bath: Bath | ReferenceSpins,
    *,
    tolerance_khz: ArrayLike = 0.1,
    edges_khz: Sequence[float] = BAND_EDGES_KHZ,
    sites: Sites | None = None,
) -> Score:
    """Score a posterior against the true bath, in bands of √(A∥² + A⊥²).

    Spins match within `tolerance_khz`: one value, or a pair for A∥ and A⊥. Baselines need
    `sites`, which default to the posterior's own.
    """
    edges = tuple(float(edge) for edge in edges_khz)
    if len(edges) < 2 or not all(low < high for low, high in zip(edges, edges[1:], strict=False)):
        raise InputError(f"edges_khz is {edges}, but must be at least two rising values.")
    reach, truth = window(tolerance_khz), triples(bath)
    draws = drawn_triples(posterior, bath.isotopes)
    modal = modal_configuration(draws, reach)
    sites = getattr(posterior, "sites", None) if sites is None else sites

    def bands(spins: np.ndarray) -> np.ndarray:
        """Membership of each band, and then of all together, on a new first axis."""
        size = np.hypot(spins[..., 0], spins[..., 1])
        limits = zip((*edges[:-1], edges[0]), (*edges[1:], edges[-1]), strict=True)
        return np.array([(low <= size) & (size < high) for low, high in limits])

    def tally(spins: np.ndarray, values: np.ndarray) -> np.ndarray:
        member = bands(spins).astype(float)
        return np.stack([member @ values, member.sum(axis=1)], axis=-1)[None]

    rates = held(truth, draws, reach).mean(axis=0)
    excess = [_modal_count(band) for band in bands(draws)] - bands(truth).sum(axis=1)
    tallies = {
        "detection_rate": tally(truth, rates),
        "baseline": np.zeros((1, len(edges), 2)),
        "k_discrepancy": np.stack([np.abs(excess), np.ones(len(edges))], axis=-1)[None],
        "false_absence_rate": tally(modal, 1 - held(modal, draws, reach).mean(axis=0)),
        "precision": tally(modal, held(modal, truth[None], reach)[0]),
        "recall": tally(truth, held(truth, modal[None], reach)[0]),
    }
    if sites is not None:
        drawn = min(len(modal), len(sites))
        tallies["baseline"] = tally(truth, _baselines(truth, sites, drawn, reach))
    return Score(edges, bath.a_par_khz, bath.a_perp_khz, rates, tallies)


def _on_sites(spins: np.ndarray, sites: Sites) -> np.ndarray:
    """Each spin moved to the site of its isotope that is nearest in (A∥, A⊥)."""
    from scipy.spatial import KDTree

    table, filled = triples(sites), np.isfinite(spins[..., 0])
    moved = spins.copy()
    for gamma in np.unique(table[:, 2]):
        own, chosen = table[table[:, 2] == gamma], filled & (spins[..., 2] == gamma)
        moved[chosen] = own[KDTree(own).query(spins[chosen])[1]]
    return moved


def spins_above_baseline(
    posterior: Any,
    spins: Bath | ReferenceSpins,
    sites: Sites,
    *,
    drawn: int | None = None,
    tolerance_khz: ArrayLike = 0.1,
) -> np.ndarray:
    """For each spin, whether the posterior holds its site more often than chance would.

    Known and drawn spins are first moved to their nearest sites. Chance puts `drawn` spins on
    the sites: by default the posterior's most frequent number, and 50 in the paper.
    """
    reach, known = window(tolerance_khz), _on_sites(triples(spins), sites)
    draws = _on_sites(drawn_triples(posterior, sites.isotopes), sites)
    drawn = _modal_count(np.isfinite(draws[..., 0])) if drawn is None else drawn
    return held(known, draws, reach).mean(axis=0) > _baselines(known, sites, drawn, reach)


def plausible_sites(
    posterior: Any, sites: Sites, *, drawn: int | None = None, tolerance_khz: ArrayLike = 0.1
) -> np.ndarray:
    """For each site, whether the posterior holds its couplings more often than chance would.

    The arguments are those of `spins_above_baseline`.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    reach, draws = window(tolerance_khz), _on_sites(drawn_triples(posterior, sites.isotopes), sites)
    filled = np.isfinite(draws[..., 0])
    drawn = _modal_count(filled) if drawn is None else drawn
    table = KDTree(triples(sites) / reach)
    pairs = KDTree(draws[filled] / reach).sparse_distance_matrix(
        table, 1.0, p=np.inf, output_type="ndarray"
    )
    where = np.nonzero(filled)[0][pairs["i"]], pairs["j"]
    hits = csr_array((np.ones(len(pairs)), where), shape=(len(draws), len(sites)))
    rates = np.bincount(hits.nonzero()[1], minlength=len(sites)) / len(draws)
    groups = table.query_ball_point(table.data, 1.0, p=np.inf, return_length=True).tolist()
    chance = {n: baseline_probability(n, drawn=drawn, sites=len(sites)) for n in set(groups)}
    return rates > np.array([chance[n] for n in groups])
