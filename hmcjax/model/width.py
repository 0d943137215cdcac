"""How wide a run is, from the device that it runs on."""

import math
from typing import NamedTuple

from hmcjax.mcmc.engine import devices

# A step makes one row for each lane of each replica. With about this many numbers in it, an
# accelerator spends longer on a kernel than on launching it.
_NUMBERS_TO_FILL = 2**23
_MEMORY_SHARE = 0.5
_ASSUMED_BYTES = 8e9  # of an accelerator that does not say
_MOST_ENSEMBLES_EACH = 16  # more would add draws to summarise, and no precision that matters
# More ensembles than this on a CPU would each pay for a warm-up and shorten the run little.
_MOST_CPU_ENSEMBLES = 16


class Device(NamedTuple):
    platform: str
    number: int
    bytes_each: float

    @classmethod
    def present(cls) -> "Device":
        found = devices()
        local = next(d for d in found if d.process_index == d.client.process_index())
        limit = (local.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
        return cls(local.platform, len(found), limit)


class Width(NamedTuple):
    lanes: int  # the changes proposed in one step
    ensembles: int
    defects: int  # in a batch
    together: bool = False  # a step's changes are judged all at once, and not in turn


def replica_bytes(points: int, slots: int, lanes: int) -> int:
    """Two copies of the slots' rows, the lanes' rows in four forms, and the search's window."""
    return 4 * points * (2 * slots + 4 * lanes + 16) + 2**21


def width_for(device: Device, points: int, slots: int, ensembles: int | None, least: int) -> Width:
    """A CPU core is full with one ensemble. An accelerator takes more lanes, then more ensembles,
    and then more defects, until it is full or half its memory is used."""
    if device.platform == "cpu":
        cores = min(device.number, _MOST_CPU_ENSEMBLES)
        ensembles = ensembles or cores * math.ceil(least / cores)
        return Width(32, ensembles, max(1, device.number // ensembles))
    lanes = 64
    to_fill = math.ceil(_NUMBERS_TO_FILL / (points * lanes))
    room = int(_MEMORY_SHARE * device.bytes_each / replica_bytes(points, slots, lanes))
    each = max(1, min(to_fill, room))
    ensembles = ensembles or max(least, device.number * min(each, _MOST_ENSEMBLES_EACH))
    return Width(lanes, ensembles, max(1, device.number * each // ensembles), together=True)
