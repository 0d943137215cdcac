"""Run an hmcjax command, and count the compiled operations that it ran one after another.

    python -P benchmarks/probe.py RESULT.json fit TRACE ...

It runs under the Python of any release, so it imports nothing from the other benchmarks. It notes
each call of the sampler's compiled programs, and reads their optimised HLO once the command is
done. A fusion is one operation, a conditional costs its longest branch, and a loop its body times
its trip count. The loop over sweeps, or over a search's rounds, takes its count from the call.
"""

import importlib
import json
import re
import resource
import runpy
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# These only name or regroup buffers, and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPCODE = re.compile(r" = .*? ([a-z][a-z\-]*)\(")
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|\w+_computations?)=(\{[^}]*\}|%?[\w.\-]+)")
_TRIPS = re.compile(r'known_trip_count"?:\{"?n"?:"?(\d+)')


class Count(NamedTuple):
    """A call runs `fixed` operations, and `per_step` more for each sweep or round asked of it.

    `open_loops` counts the other loops whose length depends on the data. Each is taken to run once.
    """

    fixed: int = 0
    per_step: int = 0
    open_loops: int = 0


def count_operations(hlo: str) -> Count:
    """The operations in sequence of a program's optimised HLO."""
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    def instruction(line: str) -> Count:
        opcode = _OPCODE.search(line)
        if opcode is None or opcode[1] in _FREE:
            return Count()
        if opcode[1] not in ("while", "call", "conditional"):
            return Count(1)
        names = re.findall(r"[\w.\-]+", " ".join(_CALLED.findall(line)))
        if opcode[1] != "while":
            return max(map(computation, names), key=lambda count: count.fixed + count.per_step)
        inner = joined([computation(name) for name in names])
        if trips := _TRIPS.search(line):
            # A call's steps are those of all the trips together.
            return inner._replace(fixed=inner.fixed * int(trips[1]))
        return Count(0, inner.fixed + inner.per_step, inner.open_loops + (inner.per_step > 0))

    def joined(counts: list[Count]) -> Count:
        """Of the loops of unknown length side by side, the largest is the one over the steps."""
        fixed, per_step, open_loops = map(sum, zip(Count(), *counts, strict=True))
        largest = max((count.per_step for count in counts), default=0)
        others = sum(count.per_step > 0 for count in counts) - (largest > 0)
        return Count(fixed + per_step - largest, largest, open_loops + others)

    @cache
    def computation(name: str) -> Count:
        return joined([instruction(line) for line in bodies[name].splitlines()])

    return computation(next(name for entry, name, _ in found if entry))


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
        self.arguments = arguments
        self.calls, self.steps = self.calls + 1, self.steps + last - first
        return result

    def summary(self) -> dict[str, float]:
        count = count_operations(self.program.lower(*self.arguments).compile().as_text())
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


def main() -> None:
    path = Path(sys.argv.pop(1))
    with watching() as programs:
        try:
            runpy.run_module("hmcjax", run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
    ended, peak_gb = time.perf_counter(), peak_memory_gb()
    result = {
        "peak_gb": peak_gb,
        "programs": [program.summary() for program in programs if program.calls],
        "counting_seconds": time.perf_counter() - ended,
    }
    path.write_text(json.dumps(result))


if __name__ == "__main__":
    main()
