"""Places where many draws hold a spin and the surroundings hold few.

A peak is an ellipse in (precession frequency, A⊥) that takes at most one spin from each draw. It
is sized to maximise the share of draws that it serves, less what the ring around it would put
there by chance. An even cloud of wandering spins gains nothing at any size, so it makes no peak.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

_FINEST_KHZ = (0.02, 0.15)  # the least standard deviation of an ellipse
_WIDEST_KHZ = (6.0, 18.0)  # the largest half-width that still means one spin
_SAME_SPIN_KHZ = np.array([1.0, 5.0])  # modes this close, and never together, are one spin
_ASPECT = np.array([1.0, 4.0])  # a trace fixes the frequency better than A⊥
_SHELL_BITS = 4
# In standard deviations: four steps to a doubling.
_RADII = [2 ** (step / 4) for step in range(1, 2**_SHELL_BITS + 1)]
_COST_PER_KHZ2 = 0.002  # keeps an ellipse from spreading over empty surroundings
_CROWD_KHZ2 = 60.0  # three spins in an ellipse this large are a cloud, not a multiple spin
_SHARP_KHZ2 = 0.5  # an ellipse this small is no cloud, however its spins come and go
_MOST_POISSON = 0.4  # second spins in a peak, over those of a cloud that fills it as often
_LEAST_GAIN = 0.02
_LEAST_CONTRAST = 0.45  # the part of a peak's probability that must exceed chance
_STEEPEST_SIDE = 0.6  # the density just outside a peak, on any side, over that within it
_TAIL_RADII = np.arange(2.0, 8.5, 0.5)
_TAIL_ODDS = 3.0  # a tail must outnumber what chance puts there by this much
_OUT_OF_REACH_KHZ = 1e9
_ROUNDS, _SETTLED = 5, 0.005
_SEEDS_OF_TOPS = 4  # draws: enough for spins that are more likely than not


class _Shape(NamedTuple):
    """The centre and covariance of some spins, with the frequency as x and A⊥ as y."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float

    @property
    def root(self) -> float:
        """Of the covariance's determinant."""
        return math.sqrt(self.xx * self.yy - self.xy * self.xy)

    def squared_distances(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From the centre, in standard deviations. In place, as the search spends its time here."""
        x, y = x - self.x, y - self.y
        y -= self.xy / self.xx * x
        y *= y
        y *= self.xx / self.root**2
        x *= x
        x *= 1 / self.xx
        x += y
        return x


class _Ellipse(NamedTuple):
    shape: _Shape
    size: int  # an index into `_RADII`
    inside: int  # spins of all draws
    members: np.ndarray
    gain: float


def _shells(squared_distances: np.ndarray) -> np.ndarray:
    """The index of the least of `_RADII` that holds each spin, continued beyond both ends.

    The fourth power of the radius doubles at each step, so its binary exponent counts the steps.
    """
    shells = np.square(squared_distances).view(np.int64)
    shells >>= 52
    shells -= 1023
    return shells


def _nearest_of_each_draw(distance: np.ndarray, draw: np.ndarray, draws: int) -> np.ndarray:
    """Indices in the order of the draws. Of equally near spins, the first is taken."""
    least, first = np.full(draws, np.inf), np.full(draws, draw.size)
    np.minimum.at(least, draw, distance)
    nearest = (distance == least[draw]).nonzero()[0][::-1]
    first[draw[nearest]] = nearest  # of a repeated index, the last value stays
    return first[first < draw.size]


class _Search:
    """Spins sorted by frequency. Each peak claims its members, sharpest peak first."""

    def __init__(self, points: np.ndarray, draw: np.ndarray, draws: int) -> None:
        self.frequency, self.a_perp = np.ascontiguousarray(points.T)
        self.points, self.draw, self.draws = points, draw, draws
        self.free = np.ones(len(points), dtype=bool)
        self.pack()

    def pack(self) -> None:
        """Copy the free spins side by side, so that `claim` reads slices and gathers nothing."""
        free = np.flatnonzero(self.free)
        self._packed = free, self.frequency[free], self.a_perp[free], self.draw[free]

    def _shape(self, members: np.ndarray) -> _Shape:
        x, y, count = self.frequency[members], self.a_perp[members], len(members)
        centre = float(x.sum()) / count, float(y.sum()) / count
        x -= centre[0]
        y -= centre[1]
        xx, xy, yy = float(x.dot(x)) / count, float(x.dot(y)) / count, float(y.dot(y)) / count
        return _Shape(*centre, xx + _FINEST_KHZ[0] ** 2, xy, yy + _FINEST_KHZ[1] ** 2)

    def _around(self, shape: _Shape, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The packed spins whose frequency is within `radius` standard deviations, their draws
        and their squared distances."""
        spins, x, y, draw = self._packed
        reach = radius * math.sqrt(shape.xx)
        near = slice(*x.searchsorted((shape.x - reach, shape.x + reach)).tolist())
        return spins[near], draw[near], shape.squared_distances(x[near], y[near])

    def _refit(self, members: np.ndarray) -> _Ellipse | None:
        """The best ellipse shaped like `members`, if it gains enough."""
        shape, draws = self._shape(members), self.draws
        allowed = min(_WIDEST_KHZ[0] / math.sqrt(shape.xx), _WIDEST_KHZ[1] / math.sqrt(shape.yy))
        count = bisect_right(_RADII, allowed, hi=len(_RADII) - 4)
        if count == 0:
            return None
        near, draw, distance = self._around(shape, _RADII[count + 3])
        shell = _shells(distance)
        np.maximum(shell, 0, out=shell)
        total = np.bincount(shell, minlength=count + 4)[: count + 4].cumsum().tolist()

        # Sorted by draw and then outwards, a spin's neighbours tell if it is first or a third.
        inner = (shell < count).nonzero()[0]
        shell, draw = shell[inner], draw[inner]
        key = (draw * len(_RADII) + shell).astype(np.int32)
        key.sort()
        owner, place = key >> _SHELL_BITS, key & len(_RADII) - 1
        place[1:] += len(_RADII) * (owner[1:] == owner[:-1])
        place[2:] += len(_RADII) * (owner[2:] == owner[:-2])
        held = np.bincount(place, minlength=3 * len(_RADII)).reshape(3, -1)
        served, _, crowded = held.cumsum(axis=1).tolist()

        gains, unit_area = [], math.pi * shape.root
        for size in range(count):
            area = unit_area * _RADII[size] ** 2
            # The ring out to twice the radius has thrice the area.
            chance = (total[size + 4] - total[size]) / 3
            crowd = crowded[size] * min(area / _CROWD_KHZ2, 1)
            gains.append((served[size] - chance - crowd) / draws - _COST_PER_KHZ2 * area)
        if (gain := max(gains)) < _LEAST_GAIN:
            return None
        best = gains.index(gain)
        within = (shell <= best).nonzero()[0]
        inside = inner[within]
        nearest = _nearest_of_each_draw(distance[inside], draw[within], draws)
        return _Ellipse(shape, best, total[best], near[inside[nearest]], gain)

    def _is_spin(self, ellipse: _Ellipse) -> bool:
        shape, size, inside, members, gain = ellipse
        share = len(members) / self.draws
        if gain < _LEAST_CONTRAST * share:
            return False
        # Where wandering spins often put one, they often put two. A real spin comes alone.
        poisson = -math.log(max(1 - share, 1e-3)) - share
        sharp = math.pi * _RADII[size] ** 2 * shape.root < _SHARP_KHZ2
        if not sharp and inside / self.draws - share > _MOST_POISSON * poisson:
            return False
        # The edge of a cloud, or a stretch of a ridge, beats its ring but has a dense side.
        near, _, distance = self._around(shape, _RADII[size + 2])
        shell = _shells(distance)
        rim = near[(size < shell) & (shell <= size + 2)]  # of equal area
        x, y = self.frequency[rim] - shape.x, self.a_perp[rim] - shape.y
        x, y = x * shape.root / shape.xx, y - x * shape.xy / shape.xx  # the ellipse made round
        octant = np.bincount((np.arctan2(y, x) // (np.pi / 4)).astype(int) % 8, minlength=8)
        return bool(4 * (octant + np.roll(octant, 1)).max() <= _STEEPEST_SIDE * inside)

    def claim(self, members: np.ndarray) -> np.ndarray | None:
        """Grow a peak from a few neighbouring spins, if they stand out."""
        gain = 0.0
        for _ in range(_ROUNDS):
            if (ellipse := self._refit(members)) is None:
                return None
            before, members, gain = gain, ellipse.members, ellipse.gain
            if abs(gain - before) < _SETTLED:
                break
        if ellipse is None or not self._is_spin(ellipse):
            return None
        self.free[members] = False
        spins, _, a_perp, _ = self._packed
        a_perp[spins.searchsorted(members)] = _OUT_OF_REACH_KHZ  # cheaper than packing again
        return members

    def with_tails(self, members: np.ndarray) -> np.ndarray:
        """Add the draws in which the spin has only strayed from its peak.

        Those have a free spin close by far more often than the draws that hold a member do.
        """
        has = np.isin(np.arange(self.draws), self.draw[members])
        if has.all():
            return members
        shape = self._shape(members)
        near, _, distance = self._around(shape, _TAIL_RADII[-1])
        close = (distance <= _TAIL_RADII[-1] ** 2) & self.free[near]
        near, distance = near[close], distance[close]
        within = (np.abs(self.points[near] - (shape.x, shape.y)) <= _WIDEST_KHZ).all(axis=1)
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
    search.pack()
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
    if not strong:
        return
    centres = np.array([scaled[members].mean(axis=0) for members in strong])
    spreads = np.array([scaled[members].std(axis=0) for members in strong])
    overlap = (np.abs(centres[:, None] - centres) <= spreads[:, None] + spreads).all(axis=2)
    for one, other in np.argwhere(np.triu(overlap, 1)):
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
    search.pack()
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
