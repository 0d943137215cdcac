"""Spins that share a splitting, and so probably split each other's lines."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hmcjax.analysis.record import FitRecord, once
from hmcjax.analysis.spin_table import LIKELY, spin_rows
from hmcjax.model.priors import A_PERP_ERROR_FACTOR
from hmcjax.physics.sites import Sites, find_isotope
from hmcjax.physics.splittings import pair_splitting_hz

# A splitting is well measured if its interval spans less than a factor of 1.5, as the values
# that a lattice allows lie about that far apart.
_WIDEST_RATIO = 1.5
# Further partners, which the model folds into a width, shift a splitting by about this share.
_SHIFT_BY_OTHERS = 0.05
_SITE_ERRORS = 10.0  # holds 94% of a Cauchy error
_MOST_SITES = 300
_COLUMNS = {
    "group": int,
    "spin": int,
    "partner": int,
    "splitting_hz": float,
    "splitting_low_hz": float,
    "splitting_high_hz": float,
    "site_pairs": object,
    "positions_ang": object,
    "best": bool,
}


def has_site_table(record: FitRecord) -> bool:
    """Whether the sites have positions, and couplings that are good enough to place a spin."""
    placed = np.isfinite(record.sites.position_ang).any()
    aligned = not any(trace.tilted for trace in record.traces)
    return bool(placed and aligned and "point dipole" not in record.sites.name)


def _suitable_sites(row: Any, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """The sites whose couplings suit a spin, and minus the log-likelihood of each."""
    kind = sites.isotopes.index(find_isotope(row.isotope, sites.isotopes))
    own = (sites.isotope == kind) & np.isfinite(sites.position_ang[:, 0])
    cost = np.zeros(len(sites))
    for axis, factor in (("par", 1.0), ("perp", A_PERP_ERROR_FACTOR)):
        low, high = (getattr(row, f"a_{axis}_{end}_khz") for end in ("low", "high"))
        table = getattr(sites, f"a_{axis}_khz")
        errors = np.abs(table - np.clip(table, low, high)) / (factor * sites.error_khz)
        own &= errors <= _SITE_ERRORS
        cost += np.log1p(errors**2)
    chosen = np.flatnonzero(own)
    chosen = chosen[np.argsort(cost[chosen], kind="stable")[:_MOST_SITES]]
    return chosen, cost[chosen]


def _site_pairs(
    first: Any, second: Any, low_hz: float, high_hz: float, sites: Sites
) -> tuple[np.ndarray, float]:
    """The pairs of sites (pair, 2) that suit both spins and their splitting, the best first, and
    minus the logarithm of their total likelihood."""
    (one, cost), (other, other_cost) = (_suitable_sites(row, sites) for row in (first, second))
    i, j = np.nonzero(one[:, None] != other)
    gammas = (find_isotope(r.isotope, sites.isotopes).gamma_khz_per_gauss for r in (first, second))
    offset = sites.position_ang[one[i]] - sites.position_ang[other[j]]
    splitting = pair_splitting_hz(offset, *gammas)
    fits = np.flatnonzero((low_hz <= splitting) & (splitting <= high_hz))
    both = cost[i] + other_cost[j]
    fits = fits[np.argsort(both[fits], kind="stable")]
    total = -np.logaddexp.reduce(-both[fits], initial=-np.inf)
    return np.column_stack([one[i[fits]], other[j[fits]]]), float(total)


def _best_pairing(table: pd.DataFrame, costs: list[float]) -> np.ndarray:
    """Which rows remain if each spin takes one partner, the pair with the best sites first."""
    best, paired = np.zeros(len(table), bool), set[int]()
    for row in np.argsort(costs, kind="stable"):
        spins = set(table.loc[row, ["spin", "partner"]])
        if np.isfinite(costs[row]) and not spins & paired:
            best[row], paired = True, paired | spins
    return best


def _well_split(record: FitRecord) -> pd.DataFrame:
    rows = spin_rows(record, LIKELY)
    return rows[rows["splitting_high_hz"] < _WIDEST_RATIO * rows["splitting_low_hz"]]


@once
def _pairs(record: FitRecord) -> pd.DataFrame:
    rows, found, costs, sites = _well_split(record), [], [], record.sites
    group = {spin: spin for spin in rows.index}
    for first, second in combinations(rows.itertuples(), 2):
        splitting = (first.splitting_hz + second.splitting_hz) / 2
        slack = _SHIFT_BY_OTHERS * splitting
        low = max(first.splitting_low_hz, second.splitting_low_hz) - slack
        high = min(first.splitting_high_hz, second.splitting_high_hz) + slack
        if low > high:
            continue
        merged = group[first.Index], group[second.Index]
        group = {spin: min(merged) if own in merged else own for spin, own in group.items()}
        low = min(first.splitting_low_hz, second.splitting_low_hz)
        high = max(first.splitting_high_hz, second.splitting_high_hz)
        pairs, cost = np.zeros((0, 2), int), np.inf
        if has_site_table(record):
            pairs, cost = _site_pairs(first, second, low - slack, high + slack, sites)
        places = [tuple(map(tuple, pair)) for pair in sites.position_ang[pairs].round(3).tolist()]
        listed = tuple(map(tuple, pairs.tolist())), tuple(places)
        found.append((0, first.Index, second.Index, splitting, low, high, *listed, False))
        costs.append(cost)
    table = pd.DataFrame(found, columns=list(_COLUMNS)).astype(_COLUMNS)
    table["best"] = _best_pairing(table, costs)
    table["group"] = 1 + np.unique([group[spin] for spin in table["spin"]], return_inverse=True)[1]
    return table.sort_values(["group", "spin", "partner"], ignore_index=True)


def neighbours(record: FitRecord) -> pd.DataFrame:
    """The pairs of likely spins that share a well-measured splitting: probable neighbours.

    Two nuclei split each other's lines equally. A lattice allows few splittings, so more than two
    spins can share one. They then form a group, in which each has at most one true partner.

    Args:
        record: The fit.

    Returns:
        One row for each pair, and none if the fit has no splittings. `spin` and `partner` are
        numbers from `spins()`, and `group` counts from 1. `splitting_hz` is their mean, and
        `splitting_low_hz` and `splitting_high_hz` span both 95% intervals. With a DFT table and
        an aligned field, `site_pairs` holds the pairs of indices into `record.sites` that suit
        both spins' couplings and the splitting, the best first, and `positions_ang` holds their
        positions in Å. `best` marks the pairing, one partner to a spin, that those sites suit best.
        Otherwise the two are empty, and no pair is `best`.
    """
    return _pairs(record).copy()
