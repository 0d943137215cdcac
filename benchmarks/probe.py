"""Run an hmcjax command, and count the compiled operations that it ran one after another.

    python -P benchmarks/probe.py RESULT.json [--as-gpu] fit TRACE ...

With --as-gpu the fit takes the width and the form that one GPU would get, whatever it runs on.

It runs under the Python of any release, so it imports nothing from the other benchmarks. It notes
each call of the sampler's compiled programs, and reads their optimised HLO once the command is
done. A fusion is one operation, a conditional costs its longest branch, and a loop its body times
its trip count. The loop over sweeps, or over a search's rounds, takes its count from the calls.
Other loops whose length is not in the HLO get their mean length from a short run in JAX's profiler.
"""

import importlib
import json
import re
import resource
import runpy
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# These only name or regroup buffers, and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"([\w.\-]+) = .*? ([a-z][a-z\-]*)\(")
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|\w+_computations?)=(\{[^}]*\}|%?[\w.\-]+)")
_TRIPS = re.compile(r'known_trip_count"?:\{"?n"?:"?(\d+)')
AS_GPU, _GPU_BYTES = "--as-gpu", 16e9
_PROFILED_SECONDS, _MOST_PROFILED_STEPS = 0.5, 20


class Count(NamedTuple):
    """A call runs `fixed` operations, and `per_step` more for each sweep or round asked of it.

    `open_loops` counts the other loops whose length is not known. Each is taken to run once.
    """

    fixed: int
    per_step: int
    open_loops: int


class Instruction(NamedTuple):
    name: str
    opcode: str
    called: tuple[str, ...]
    trips: int | None
    parent: str


def _parse(hlo: str) -> tuple[str, dict[str, list[Instruction]]]:
    """The entry's name, and the instructions of each computation that are not free."""
    found = _COMPUTATION.findall(hlo)
    computations: dict[str, list[Instruction]] = {name: [] for _, name, _ in found}
    for _, parent, body in found:
        for line in body.splitlines():
            if (match := _INSTRUCTION.search(line)) and match[2] not in _FREE:
                called = tuple(re.findall(r"[\w.\-]+", " ".join(_CALLED.findall(line))))
                trips = int(known[1]) if (known := _TRIPS.search(line)) else None
                computations[parent].append(Instruction(*match.groups(), called, trips, parent))
    return next(name for entry, name, _ in found if entry), computations


def count_operations(hlo: str, executions: Mapping[str, int] | None = None) -> Count:
    """The operations in sequence of a program's optimised HLO.

    `executions` says how often each instruction ran in some call. Of the loops of unknown length,
    the one with the largest body is that over the steps.
    """
    entry, computations = _parse(hlo)
    every = (instruction for listed in computations.values() for instruction in listed)
    loops = [i for i in every if i.opcode == "while" and i.trips is None]

    def entered(name: str) -> int:
        return max([0, *((executions or {}).get(i.name, 0) for i in computations[name])])

    # A loop's condition runs once more than its body.
    trips = {
        loop: min(entered(n) for n in loop.called if computations[n]) / entered(loop.parent)
        for loop in loops
        if entered(loop.parent) and max(map(entered, loop.called))
    }

    def cost(instruction: Instruction) -> float:
        if instruction.opcode == "while":
            known = trips.get(instruction, 1) if instruction.trips is None else instruction.trips
            return known * one_trip(instruction)
        if instruction.opcode in ("call", "conditional"):
            return max(map(total, instruction.called))
        return 1

    def total(name: str) -> float:
        return sum(map(cost, computations[name]))

    def one_trip(loop: Instruction) -> float:
        return sum(map(total, loop.called))

    per_step = 0.0
    if loops:
        over_steps = max(loops, key=one_trip)
        per_step, trips[over_steps] = one_trip(over_steps), 0
    return Count(round(total(entry)), round(per_step), len(loops) - len(trips))


def profile(run: Callable[[], Any]) -> Counter[str]:
    """How often each compiled operation runs, over all devices."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(run())
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in data.planes for line in plane.lines)
    return Counter(event.name for line in lines for event in line.events)


class Watched:
    """A compiled program of the sampler, whose second argument marks its first and last step."""

    def __init__(self, program: Any) -> None:
        self.program, self.arguments = program, ()
        self.calls, self.steps, self.seconds = 0, 0, 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.program, name)

    def __call__(self, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(self.program(*arguments))
        first, *_, last = np.asarray(arguments[1]).tolist()
        if last > first:  # a call of no steps is there to compile
            self.seconds += time.perf_counter() - began
        if last > first or not self.arguments:
            self.arguments = arguments
        self.calls, self.steps = self.calls + 1, self.steps + last - first
        return result

    def count(self) -> Count:
        hlo = self.program.lower(*self.arguments).compile().as_text()
        if (count := count_operations(hlo)).open_loops and self.steps:
            common, marks, *rest = self.arguments
            steps = np.clip(_PROFILED_SECONDS * self.steps / self.seconds, 1, _MOST_PROFILED_STEPS)
            marks = np.minimum(marks, marks[0] + int(steps)).astype(marks.dtype)
            count = count_operations(hlo, profile(lambda: self.program(common, marks, *rest)))
        return count

    def summary(self, count: Count | None = None) -> dict[str, float]:
        count = count or self.count()
        return {
            "steps": self.steps,
            "per_step": count.per_step,
            "operations": self.calls * count.fixed + self.steps * count.per_step,
            "open_loops": count.open_loops,
            "seconds": self.seconds,
        }


@contextmanager
def watching() -> Iterator[list[Watched]]:
    """Collect the programs of every sampler that is made meanwhile."""
    scan_class, programs = importlib.import_module("hmcjax.mcmc.devices").ShardedScan, []
    original = scan_class.__init__

    def make(scan: Any, *arguments: Any, **options: Any) -> None:
        original(scan, *arguments, **options)
        for name, value in vars(scan).items():
            if callable(value) and hasattr(value, "lower"):
                programs.append(Watched(value))
                setattr(scan, name, programs[-1])

    scan_class.__init__ = make
    try:
        yield programs
    finally:
        scan_class.__init__ = original


def peak_memory_gb() -> float:
    """Of this process. Linux's rusage would also count the process that started it."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def describe_gpu() -> None:
    device = importlib.import_module("hmcjax.model.width").Device
    device.present = lambda: device("gpu", 1, _GPU_BYTES)


def main() -> None:
    path = Path(sys.argv.pop(1))
    if AS_GPU in sys.argv:
        sys.argv.remove(AS_GPU)
        describe_gpu()
    with watching() as programs:
        try:
            runpy.run_module("hmcjax", run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
    ended, peak_gb = time.perf_counter(), peak_memory_gb()
    # The defects of a screening share their programs, and counting one compiles it again.
    used = [watched for watched in programs if watched.calls]
    counts = {program: w.count() for program, w in {w.program: w for w in used}.items()}
    result = {
        "peak_gb": peak_gb,
        "programs": [watched.summary(counts[watched.program]) for watched in used],
        "counting_seconds": time.perf_counter() - ended,
    }
    path.write_text(json.dumps(result))


if __name__ == "__main__":
    main()
