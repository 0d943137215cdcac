"""One row for each spin, whichever slots it sat in. A row takes at most one spin from a draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmcjax.analysis.peaks import find_peaks
from hmcjax.analysis.record import (
    LEAST_EFFECTIVE_DRAWS,
    LEAST_EFFECTIVE_DRAWS_OF_A_SPIN,
    FitRecord,
    is_pinned,
    once,
)
from hmcjax.mcmc.engine import effective_size, r_hat
from hmcjax.model.priors import A_PERP_ERROR_FACTOR
from hmcjax.model.resolution import Resolution
from hmcjax.physics.sites import Sites, gammas_of

CONFIDENT, LIKELY = 0.9, 0.5
R_HAT_LIMIT = 1.05  # of the log-likelihood
# The draws to use, and those that peaks grow from. More than 1,000 are rarely independent.
_THOROUGH, _QUICK = (1000, 20), (240, 4)
_SAME_KHZ = 0.1  # couplings this close are the same: the paper's tolerance
_SITE_ERRORS = 10 * np.array([1, A_PERP_ERROR_FACTOR])  # each holds 94% of a Cauchy error
_STRONG_KHZ, _UNSIGNED_KHZ = 100.0, 3.0
_NEARBY_KHZ = np.array([0.5, 3.0])
# A pair move rearranges two spins at once. Among four or more whose dips overlap, none does. A spin
# with under half of another's A⊥ is too weak to stand in for it.
_CROWD_REACH_KHZ, _FEWEST_IN_A_CROWD, _RIVAL_SHARE = 2.0, 4, 0.5
_COLUMNS = {
    "probability": float,
    "a_par_khz": float,
    "a_par_low_khz": float,
    "a_par_high_khz": float,
    "a_perp_khz": float,
    "a_perp_low_khz": float,
    "a_perp_high_khz": float,
    "isotope": str,
    "multiplicity": int,
    "known": bool,
    "on_site": float,
    "sites": object,
    "positions_ang": object,
    "splitting_hz": float,
    "splitting_low_hz": float,
    "splitting_high_hz": float,
    "unsettled": bool,  # likely, but in a crowd that has not converged
}


@dataclass(frozen=True, eq=False)
class SpinTable:
    rows: pd.DataFrame
    disputed: np.ndarray  # (row,) sure in one ensemble, while another has nothing near it
    effective_draws: np.ndarray  # (row,) of its A∥, and of whether it is there

    @property
    def unsettled(self) -> np.ndarray:
        return self.rows["unsettled"].to_numpy()


@dataclass(frozen=True, eq=False)
class _Spins:
    """Every spin of the draws in use, on one axis."""

    couplings: np.ndarray  # (spin, 2)
    splitting_hz: np.ndarray
    isotope: np.ndarray
    site: np.ndarray
    slot: np.ndarray
    draw: np.ndarray
    chain_of_draw: np.ndarray

    @classmethod
    def of(cls, posterior: FitRecord, most: int) -> "_Spins":
        chains, length = posterior.draws["k"].shape
        each = min(length, max(1, most // chains))
        draws = posterior.flat_draws(chains * each)
        filled = np.isfinite(draws["a_par_khz"] + draws["a_perp_khz"])
        both = np.stack([draws["a_par_khz"][filled], np.abs(draws["a_perp_khz"][filled])], axis=1)
        draw, slot = np.nonzero(filled)
        isotope, site = (draws[name][filled].astype(int) for name in ("isotope", "site"))
        splitting = draws.get("splitting_hz", np.full(filled.shape, np.nan))[filled]
        chain = np.arange(chains).repeat(each)
        return cls(both.astype(float), splitting, isotope, site, slot, draw, chain)

    def effective_draws(self, members: np.ndarray) -> float:
        """Of a spin's A∥, with the draws that lack it ranked above all others."""
        series = np.full(self.chain_of_draw.size, np.inf)
        series[self.draw[members]] = self.couplings[members, 0]
        if (series == series[0]).all():  # it is pinned, so every draw is as good as independent
            return float(series.size)
        return effective_size(series.reshape(self.chain_of_draw[-1] + 1, -1))

    def counts(self, isotope: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How many spins each draw has in a box of couplings."""
        a_par, a_perp = self.couplings.T
        box = np.flatnonzero((low[0] <= a_par) & (a_par <= high[0]))
        box = box[(low[1] <= a_perp[box]) & (a_perp[box] <= high[1])]
        own = box[self.isotope[box] == isotope]
        return np.bincount(self.draw[own], minlength=self.chain_of_draw.size)

    def is_crowded(self, isotope: int, middle: np.ndarray) -> bool:
        low = np.array([middle[0] - _CROWD_REACH_KHZ, _RIVAL_SHARE * middle[1]])
        high = np.array([middle[0] + _CROWD_REACH_KHZ, np.inf])
        return round(self.counts(isotope, low, high).mean()) >= _FEWEST_IN_A_CROWD

    def share_by_chain(self, draws: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.chain_of_draw)
        return np.bincount(self.chain_of_draw[draws], minlength=totals.size) / totals


def _by_orbit(spins: _Spins, chosen: np.ndarray, sites: Sites) -> list[np.ndarray]:
    """The first spin of each orbit in each draw, then the second, and so on."""
    orbit = sites.orbit[spins.site[chosen]]
    table = np.stack([sites.orbit_a_par_khz, sites.orbit_a_perp_khz, sites.orbit_isotope], axis=1)
    visits = np.bincount(orbit, minlength=len(table))
    group = np.full(len(table), -1)
    # Orbits that differ by less than the tolerance would split one spin's probability.
    for leader in np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)]:
        if group[leader] < 0:
            group[(np.abs(table - table[leader]) <= _SAME_KHZ).all(axis=1) & (group < 0)] = leader
    key = group[orbit] * spins.chain_of_draw.size + spins.draw[chosen]
    order = np.argsort(key, kind="stable")
    copy = np.arange(key.size) - np.searchsorted(key[order], key[order])
    row = copy * len(table) + group[orbit][order]
    by_row = np.argsort(row, kind="stable")
    return np.split(chosen[order][by_row], np.flatnonzero(np.diff(row[by_row])) + 1)


def _by_peak(
    spins: _Spins, chosen: np.ndarray, posterior: FitRecord, seed_draws: int
) -> list[np.ndarray]:
    groups, gammas = [], gammas_of(posterior.sites.isotopes)
    resolution = Resolution.of(max(posterior.traces, key=len), gammas)
    for index, radius in enumerate(np.asarray(resolution.radius_khz)):
        own = chosen[spins.isotope[chosen] == index]
        a_par, a_perp = spins.couplings[own].T
        along = radius + float(resolution.sign[index]) * a_par
        # The frequency straightens the curved ridge of a spin. Its sign keeps mirror images apart,
        # except where A∥ nearly cancels γB, as one spin may there lie on both sides.
        frequency = np.where(along < -a_perp, -1, 1) * np.hypot(along, a_perp)
        # A⊥ is known the less well the larger it is.
        across = _STRONG_KHZ * np.arcsinh(a_perp / _STRONG_KHZ)
        points = np.stack([frequency, across], axis=1)
        if resolution.unsigned:  # here the trace fixes A⊥, and A∥ acts only in second order
            points = np.stack([a_perp, _UNSIGNED_KHZ * np.arcsinh(a_par / (10 * _UNSIGNED_KHZ))], 1)
        peaks = find_peaks(points, spins.draw[own], spins.chain_of_draw.size, seed_draws)
        groups += [own[members] for members in peaks]
    return groups


def _candidates(site: np.ndarray, sites: Sites) -> np.ndarray:
    """All sites of the orbits that hold 95% of a spin's visits, the most visited first."""
    orbits, visits = np.unique(sites.orbit[site], return_counts=True)
    order = np.argsort(-visits, kind="stable")
    needed = np.cumsum(visits[order]) - visits[order] < 0.95 * site.size
    return np.array([s for o in orbits[order][needed] for s in np.flatnonzero(sites.orbit == o)])


def _describe(spins: _Spins, members: np.ndarray, sites: Sites, known: int) -> dict[str, Any]:
    """As if nothing had converged: a likely spin in a crowd is marked unsettled."""
    draw, site, isotope = spins.draw[members], spins.site[members], spins.isotope[members[0]]
    low, middle, high = np.quantile(spins.couplings[members], [0.025, 0.5, 0.975], axis=0)
    alike = spins.counts(isotope, low - _SAME_KHZ, high + _SAME_KHZ)[draw]
    # The prior's heavy tails give every spin a site, even one that resembles none.
    offset = spins.couplings[members] - np.stack([sites.a_par_khz[site], sites.a_perp_khz[site]], 1)
    alike_site = (np.abs(offset) <= _SITE_ERRORS * sites.error_khz[site, None]).all(axis=1)
    site = np.where(alike_site, site, -1)
    on_site = np.mean(site >= 0)
    candidates = _candidates(site[site >= 0], sites).astype(int) if on_site >= 0.05 else site[:0]
    positions = sites.position_ang[candidates]
    disputed = False
    if spins.share_by_chain(draw).max() >= CONFIDENT:
        nearby = spins.counts(isotope, low - _NEARBY_KHZ, high + _NEARBY_KHZ)
        disputed = spins.share_by_chain(np.flatnonzero(nearby)).min() <= 1 - CONFIDENT
    share, is_known = members.size / spins.chain_of_draw.size, spins.slot[members[0]] < known
    values = (
        share,
        *(bound[axis] for axis in (0, 1) for bound in (middle, low, high)),
        sites.isotopes[isotope].name,
        max(1, np.bincount(alike).argmax()),
        is_known,
        on_site,
        tuple(candidates.tolist()),
        tuple(map(tuple, positions[np.isfinite(positions[:, 0])].round(3).tolist())),
        *np.quantile(spins.splitting_hz[members], [0.5, 0.025, 0.975]),
        not is_known and share >= LIKELY and spins.is_crowded(isotope, middle),
    )
    marks = {"disputed": disputed, "effective_draws": spins.effective_draws(members)}
    return dict(zip(_COLUMNS, values, strict=True)) | marks


def _known(posterior: FitRecord) -> int:
    return int(posterior.settings.get("known_count") or 0)


def _groups(spins: _Spins, posterior: FitRecord, seed_draws: int) -> list[np.ndarray]:
    """The members of each row."""
    sites, known = posterior.sites, _known(posterior)
    searched = spins.slot >= known
    pinned = searched & (spins.site >= 0) & is_pinned(posterior)
    groups = [np.flatnonzero(spins.slot == slot) for slot in range(known)]
    groups += _by_orbit(spins, np.flatnonzero(pinned), sites)
    groups += _by_peak(spins, np.flatnonzero(searched & ~pinned), posterior, seed_draws)
    least = max(1, spins.chain_of_draw.size // 50)
    return [group for group in groups if group.size >= least]


def _crowds_are_settled(posterior: FitRecord, records: list[dict[str, Any]]) -> bool:
    """Off the table, many arrangements of a crowd fit alike, so the likelihood is not enough."""
    if is_pinned(posterior) or posterior.statistics.stopped == "converged":
        return True
    sizes = [row["effective_draws"] for row in records if row["probability"] >= LIKELY]
    if any(size < LEAST_EFFECTIVE_DRAWS_OF_A_SPIN for size in sizes):
        return False
    series = posterior.draws["log_likelihood"]
    return not (r_hat(series) > R_HAT_LIMIT or effective_size(series) < LEAST_EFFECTIVE_DRAWS)


def _table(spins: _Spins, groups: list[np.ndarray], posterior: FitRecord) -> SpinTable:
    records = [_describe(spins, group, posterior.sites, _known(posterior)) for group in groups]
    crowded = [row for row in records if row["unsettled"]]
    settled = not crowded or _crowds_are_settled(posterior, records)
    for row in crowded:
        # A crowd's better arrangements may be still to come, and ensembles share theirs in warm-up.
        # So all the draws count as one trial, in Laplace's rule of succession.
        row |= {"unsettled": False} if settled else {"probability": (row["probability"] + 1) / 3}
    records.sort(
        key=lambda row: (
            -round(row["probability"], 2),
            -np.hypot(row["a_par_khz"], row["a_perp_khz"]),
        )
    )
    rows = pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)
    rows.index = pd.RangeIndex(1, len(rows) + 1, name="spin")
    return SpinTable(
        rows,
        disputed=np.array([row["disputed"] for row in records], bool),
        effective_draws=np.array([row["effective_draws"] for row in records], float),
    )


@once
def tabulate(posterior: FitRecord) -> SpinTable:
    most_draws, seed_draws = _THOROUGH
    spins = _Spins.of(posterior, most_draws)
    return _table(spins, _groups(spins, posterior, seed_draws), posterior)


def likely_spins(posterior: FitRecord) -> SpinTable:
    """A quick table of the spins that are more likely than not in at least one ensemble."""
    most_draws, seed_draws = _QUICK
    spins = _Spins.of(posterior, most_draws)
    groups = _groups(spins, posterior, seed_draws)
    likely = [g for g in groups if spins.share_by_chain(spins.draw[g]).max() >= LIKELY]
    return _table(spins, likely, posterior)


def spin_rows(posterior: FitRecord, min_probability: float = 0.05) -> pd.DataFrame:
    """A copy of the rows that are at least this probable."""
    rows = tabulate(posterior).rows
    return rows[rows["probability"] >= min_probability].copy()


def k_probabilities(posterior: FitRecord) -> pd.Series:
    counts = np.bincount(posterior.draws["k"].ravel().astype(int))
    return pd.Series(counts / counts.sum(), name="probability").rename_axis("k")
