"""How much memory a fit will take, known from its shapes before any table is built."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from hmcjax.errors import InputError
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import devices
from hmcjax.model.response import LONGEST_UNSAMPLED, can_tabulate
from hmcjax.model.width import replica_bytes

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_FEWER_POINTS = "fit fewer points (--min-tau, --max-tau, or average neighbouring ones)"


class Need(NamedTuple):
    """The bytes that one part of a fit takes, on the host and on each device."""

    part: str
    host: float
    device: float
    remedy: str


def needs(problem: Problem, batch: int = 1) -> list[Need]:
    """For `batch` such problems at once, each with tables of its own."""
    sites, settings, length = problem.sites, problem.settings, problem.length
    points, rungs = problem.padded_points, problem.couplings.rungs(problem.size, settings)
    orbits, on_table = int(sites.orbit.max()) + 1, problem.couplings.pinned
    slots = settings.capacity + (0 if settings.known is None else len(settings.known))
    shards = min(len(devices()), batch * length.ensembles)
    problems_each = -(-batch // shards)
    replicas_each = rungs * -(-batch * length.ensembles // shards)

    tabulated = on_table and can_tabulate(sites, points, settings, problem.experiment.tilted)
    moments = 8 * orbits * points * (on_table and settings.preset is None)
    sample = moments * max(LONGEST_UNSAMPLED / 2 / points, 1 / 8) * (points > LONGEST_UNSAMPLED)
    tables = moments + sample + 4 * len(sites) * points * tabulated
    # A replica keeps a row for each slot unless the table has it, and the scan holds two copies.
    cache = 4 * (points * (12 + (0 if tabulated else 2 * slots)) + 3 * orbits + 16 * slots)
    if not on_table:
        cache = replica_bytes(points, slots, problem.width.lanes)
    # Draws are held as sampled, as joined, in double precision, and as a file.
    draw = (96 if on_table else 160) * slots + 8 * rungs + 200 * len(problem.traces)
    kept = batch * length.ensembles * (length.warmup + length.draws) * draw
    return [
        Need(
            "tables of sites",
            batch * tables + 2 * moments,  # built in double precision
            problems_each * tables,
            f"keep fewer sites (a higher --min-khz), use --couplings relaxed, or {_FEWER_POINTS}",
        ),
        Need(
            "state of the replicas",
            0,
            replicas_each * cache,
            f"lower --capacity ({settings.capacity}) or --ensembles ({length.ensembles}), or "
            f"{_FEWER_POINTS}",
        ),
        Need(
            "kept draws",
            kept,
            0,
            f"lower --draws ({length.draws:,}), --ensembles ({length.ensembles}) or --capacity "
            f"({settings.capacity}). A larger --effort samples for longer in the same memory",
        ),
    ]


def free_on_host() -> int:
    """What the system has to spare, within the limit of a container or a cluster's job."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError, ValueError):
        own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
        for group in (Path(own), *Path(own).parents):
            with suppress(OSError, ValueError):  # "max" stands for no limit
                limit = int((_CONTROL_GROUPS / group / "memory.max").read_text())
                limits.append(limit - psutil.Process().memory_info().rss)
    return max(min(limits), 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def shortage(problem: Problem, batch: int = 1) -> str | None:
    """Why the fit would not fit in memory, and what to change, or None if it would."""
    parts, everywhere = needs(problem, batch), devices()
    local = [d for d in everywhere if d.process_index == d.client.process_index()]
    on_cpu = local[0].platform == "cpu"
    in_host = min(len(local), batch * problem.length.ensembles) if on_cpu else 0
    places = [("memory", free_on_host(), [need.host + in_host * need.device for need in parts])]
    if "bytes_limit" in (stats := local[0].memory_stats() or {}):
        free = stats["bytes_limit"] - stats.get("bytes_in_use", 0)
        places.append((f"memory on each {local[0].device_kind}", free, [n.device for n in parts]))
    for place, free, sizes in places:
        if sum(sizes) > free:
            largest = parts[sizes.index(max(sizes))]
            return (
                f"This fit needs about {_size(sum(sizes))} of {place}, but {_size(free)} is free. "
                f"{_size(max(sizes))} is for the {largest.part}: {largest.remedy}."
            )
    return None


def require_memory(problem: Problem, batch: int = 1) -> None:
    if reason := shortage(problem, batch):
        raise InputError(reason)
