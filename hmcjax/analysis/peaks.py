"""Places where many draws hold a spin and the surroundings hold few.

A peak is an ellipse in (precession frequency, A⊥) that takes at most one spin from each draw. It
is sized to maximise the share of draws that it serves, less what the ring around it would put
there by chance. An even cloud of wandering spins gains nothing at any size, so it makes no peak.
"""

from itertools import combinations

import numpy as np

_FINEST_KHZ = np.array([0.02, 0.15])  # the least standard deviation of an ellipse
_WIDEST_KHZ = np.array([6.0, 18.0])  # the largest half-width that still means one spin
_SAME_SPIN_KHZ = np.array([1.0, 5.0])  # modes this close, and never together, are one spin
_ASPECT = np.array([1.0, 4.0])  # a trace fixes the frequency better than A⊥
_RADII = 2 ** (np.arange(1, 17) / 4)  # in standard deviations: four steps to a doubling
_COST_PER_KHZ2 = 0.002  # keeps an ellipse from spreading over empty surroundings
_CROWD_KHZ2 = 60.0  # three spins in an ellipse this large are a cloud, not a multiple spin
_SHARP_KHZ2 = 0.5  # an ellipse this small is no cloud, however its spins come and go
_MOST_POISSON = 0.4  # second spins in a peak, over those of a cloud that fills it as often
_LEAST_GAIN = 0.02
_LEAST_CONTRAST = 0.45  # the part of a peak's probability that must exceed chance
_STEEPEST_SIDE = 0.6  # the density just outside a peak, on any side, over that within it
_TAIL_RADII = np.arange(2.0, 8.5, 0.5)
_TAIL_ODDS = 3.0  # a tail must outnumber what chance puts there by this much
_ROUNDS, _SETTLED = 5, 0.005
_SEEDS_OF_TOPS = 4  # draws: enough for spins that are more likely than not


class _Search:
    """Spins sorted by frequency. Each peak claims its members, sharpest peak first."""

    def __init__(self, points: np.ndarray, draw: np.ndarray, draws: int) -> None:
        self.frequency, self.a_perp = np.ascontiguousarray(points.T)
        self.points, self.draw, self.draws = points, draw, draws
        self.free = np.ones(len(points), dtype=bool)

    def _around(
        self, centre: np.ndarray, covariance: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The free spins within `radius` standard deviations, and their squared distances."""
        (xx, xy), (_, yy) = covariance
        reach = radius * np.sqrt(xx)
        start, stop = np.searchsorted(self.frequency, [centre[0] - reach, centre[0] + reach])
        across = np.abs(self.a_perp[start:stop] - centre[1]) <= radius * np.sqrt(yy)
        near = start + np.flatnonzero(across & self.free[start:stop])
        x, y = self.frequency[near] - centre[0], self.a_perp[near] - centre[1]
        return near, (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)

    def _shape(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = self.points[members].mean(axis=0)
        offsets = self.points[members] - centre
        return centre, offsets.T @ offsets / len(members) + np.diag(_FINEST_KHZ**2)

    def _refit(self, members: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """The best ellipse shaped like `members`: its members, its gain, and if it is a spin."""
        centre, covariance = self._shape(members)
        allowed = (_WIDEST_KHZ / np.sqrt(np.diag(covariance))).min()
        count = np.count_nonzero(_RADII[:-4] <= allowed)
        if count == 0:
            return members, 0.0, False
        squares = _RADII[: count + 4] ** 2
        near, distance = self._around(centre, covariance, _RADII[count + 3])
        shell = np.ceil(2 * np.log2(np.maximum(distance, squares[0]) / squares[0]))
        cell = np.minimum(shell, len(squares)).astype(int) * self.draws + self.draw[near]
        held = np.bincount(cell, minlength=(len(squares) + 1) * self.draws)
        held = held.reshape(-1, self.draws)[:-1].cumsum(axis=0)

        mean = held.mean(axis=1)
        chance = (mean[4:] - mean[:-4]) / 3  # the ring out to twice the radius has thrice the area
        (xx, xy), (_, yy) = covariance
        root = np.sqrt(xx * yy - xy * xy)
        area = np.pi * squares[:-4] * root
        crowd = np.maximum(held[:-4] - 2, 0).mean(axis=1) * np.minimum(area / _CROWD_KHZ2, 1)
        gain = (held[:-4] > 0).mean(axis=1) - chance - crowd - _COST_PER_KHZ2 * area
        best = int(gain.argmax())
        inside = np.flatnonzero(shell <= best)
        inside = near[inside[np.argsort(distance[inside], kind="stable")]]
        members = inside[np.unique(self.draw[inside], return_index=True)[1]]

        # The edge of a cloud, or a stretch of a ridge, beats its ring but has a dense side.
        rim = self.points[near[(best < shell) & (shell <= best + 2)]] - centre  # of equal area
        x, y = rim[:, 0] * root / xx, rim[:, 1] - rim[:, 0] * xy / xx  # the ellipse made round
        octant = np.bincount((np.arctan2(y, x) // (np.pi / 4)).astype(int) % 8, minlength=8)
        summit = 4 * (octant + np.roll(octant, 1)).max() <= _STEEPEST_SIDE * len(inside)
        # Where wandering spins often put one, they often put two. A real spin comes alone.
        share = len(members) / self.draws
        poisson = -np.log(max(1 - share, 1e-3)) - share
        alone = area[best] < _SHARP_KHZ2 or mean[best] - share <= _MOST_POISSON * poisson
        return members, float(gain[best]), bool(summit and alone)

    def claim(self, members: np.ndarray) -> np.ndarray | None:
        """Grow a peak from a few neighbouring spins, if they stand out."""
        gain = 0.0
        for _ in range(_ROUNDS):
            before, (members, gain, distinct) = gain, self._refit(members)
            if gain < _LEAST_GAIN:
                return None
            if abs(gain - before) < _SETTLED:
                break
        if not distinct or gain < _LEAST_CONTRAST * len(members) / self.draws:
            return None
        self.free[members] = False
        return members

    def with_tails(self, members: np.ndarray) -> np.ndarray:
        """Add the draws in which the spin has only strayed from its peak.

        Those have a free spin close by far more often than the draws that hold a member do.
        """
        has = np.isin(np.arange(self.draws), self.draw[members])
        if has.all():
            return members
        centre, covariance = self._shape(members)
        near, distance = self._around(centre, covariance, _TAIL_RADII[-1])
        within = (np.abs(self.points[near] - centre) <= _WIDEST_KHZ).all(axis=1)
        order = np.flatnonzero(within)[np.argsort(distance[within], kind="stable")]
        order = order[np.unique(self.draw[near[order]], return_index=True)[1]]
        near, reached = near[order], distance[order] <= _TAIL_RADII[:, None] ** 2
        lacking = ~has[self.draw[near]]
        by_chance = reached[:, ~lacking].sum(axis=1) * (~has).sum() / has.sum()
        excess = reached[:, lacking].sum(axis=1) - _TAIL_ODDS * by_chance
        strays = near[lacking & reached[excess.argmax()] & (excess.max() > 0)]
        self.free[strays] = False
        return np.append(members, strays)


def _gather_tails(peaks: list[np.ndarray], search: _Search) -> list[np.ndarray]:
    """Likely peaks take in their tails, even where those had made small peaks of their own."""
    small = [members for members in peaks if len(members) <= search.draws / 2]
    for members in small:
        search.free[members] = True
    likely = [search.with_tails(members) for members in peaks if len(members) > search.draws / 2]
    return likely + [members[search.free[members]] for members in small]


def _join_modes(peaks: list[np.ndarray], search: _Search) -> list[np.ndarray]:
    """Join neighbouring peaks that avoid each other: one spin that hops between them."""
    peaks = sorted(peaks, key=len, reverse=True)
    centres = np.array([search.points[members].mean(axis=0) for members in peaks])
    joined, used = [], np.zeros(len(peaks), dtype=bool)
    for first, members in enumerate(peaks):
        if used[first]:
            continue
        used[first] = True
        close = (np.abs(centres - centres[first]) <= _SAME_SPIN_KHZ).all(axis=1)
        for other in np.flatnonzero(close & ~used) if len(members) > search.draws / 5 else ():
            together = np.isin(search.draw[peaks[other]], search.draw[members])
            if together.mean() <= 0.2 * len(members) / search.draws:
                members, used[other] = np.append(members, peaks[other][~together]), True
        joined.append(members)
    return joined


def _untangle(peaks: list[np.ndarray], search: _Search) -> None:
    """Order the members of overlapping peaks along the line that best parts them.

    Otherwise the first peak keeps the middle of both spins, and its interval is too narrow.
    """
    scaled = search.points / _ASPECT
    strong = [members for members in peaks if len(members) > search.draws / 2]
    centres = np.array([scaled[members].mean(axis=0) for members in strong])
    spreads = np.array([scaled[members].std(axis=0) for members in strong])
    for one, other in combinations(range(len(strong)), 2):
        if (np.abs(centres[one] - centres[other]) > spreads[one] + spreads[other]).any():
            continue
        first, second = strong[one], strong[other]
        _, i, j = np.intersect1d(search.draw[first], search.draw[second], return_indices=True)
        apart = scaled[first[i]] - scaled[second[j]]
        swap = apart @ np.linalg.eigh(apart.T @ apart)[1][:, -1] > 0
        first[i[swap]], second[j[swap]] = second[j[swap]], first[i[swap]]


def _grow(search: _Search, seed_draws: int) -> list[np.ndarray]:
    """The peaks among the free spins."""
    from scipy.spatial import KDTree

    free, draws = np.flatnonzero(search.free), search.draws
    if not free.size:
        return []
    scaled, stride = search.points / _ASPECT, max(1, draws // seed_draws)
    seeds = free[search.draw[free] % stride == stride // 2]
    # One spin's own draws must be enough to fill its neighbourhood, even in a very short run.
    neighbours = min(free.size, max(draws // 20, min(6, (draws + 1) // 2)))
    distance, nearest = KDTree(scaled[free]).query(scaled[seeds], range(1, neighbours + 1))

    peaks, tried = [], np.zeros(len(scaled), dtype=bool)
    for index in np.argsort(distance[:, -1], kind="stable"):
        seed, start = seeds[index], free[nearest[index]]
        # A seed is tried again after a success, as equal spins may lie on top of each other.
        while not tried[seed] and search.free[seed]:
            members = search.claim(start[search.free[start] | (start == seed)])
            if members is None:
                tried[start] = tried[seed] = True
            else:
                peaks.append(members)
    return _gather_tails(_join_modes(peaks, search), search)


def _strongest_nearby(search: _Search) -> np.ndarray:
    """Whether each spin has the largest A⊥ of those in its draw at nearly its frequency."""
    order = np.argsort(search.draw, kind="stable")
    draw, frequency, a_perp = search.draw[order], search.frequency[order], search.a_perp[order]
    strongest = np.ones(order.size, dtype=bool)
    for gap in range(1, order.size):
        near = frequency[gap:] - frequency[:-gap] < _SAME_SPIN_KHZ[0]
        near &= draw[gap:] == draw[:-gap]
        if not near.any():
            break
        strongest[gap:] &= ~near | (a_perp[gap:] > a_perp[:-gap])
        strongest[:-gap] &= ~near | (a_perp[gap:] <= a_perp[:-gap])
    return strongest[np.argsort(order)]


def _with_tops(peaks: list[np.ndarray], search: _Search) -> list[np.ndarray]:
    """Add the likely spins that stand on top of weaker ones at their frequency.

    Such spins share a depth in many ways, so together they are a ridge with no peak. Yet the
    strongest of them can be well placed.
    """
    taken = np.zeros(search.free.size, dtype=bool)
    for members in peaks:
        taken[members] = len(members) > search.draws / 2
    search.free = ~taken & _strongest_nearby(search)
    if not search.free.any():
        return peaks
    # The haze of weak spins has a top at every frequency, and so has a lone cloud.
    lowest = np.median(search.a_perp[search.free]) + _SAME_SPIN_KHZ[1]
    tops = [
        members
        for members in _grow(search, _SEEDS_OF_TOPS)
        if len(members) > search.draws / 2
        and search.a_perp[members].mean() > lowest
        and search.a_perp[members].std() < _SAME_SPIN_KHZ[1] / 2
    ]
    in_top = np.zeros(search.free.size, dtype=bool)
    for members in tops:
        in_top[members] = True
    return [members[~in_top[members]] for members in peaks] + tops


def find_peaks(
    points: np.ndarray, draw: np.ndarray, draws: int, seed_draws: int = 20
) -> list[np.ndarray]:
    """The members of each peak, as indices into `points` (spin, 2) and `draw` (spin,).

    Peaks grow from the spins of `seed_draws` draws, so one much rarer than that may be missed.
    """
    order = np.argsort(points[:, 0], kind="stable")
    search = _Search(points[order], draw[order], draws)
    peaks = _with_tops(_grow(search, seed_draws), search)
    _untangle(peaks, search)
    return [order[members] for members in peaks]
