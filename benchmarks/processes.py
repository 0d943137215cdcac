"""Work in fresh processes. This module imports nothing large, so it adds nothing to their cost."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

_BYTES_PER_RUSAGE_UNIT = 1 if sys.platform == "darwin" else 1024


def _start_cold() -> None:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"


def in_processes(jobs: Sequence[Callable[[], Any]], *, cache: bool = False) -> list[Any]:
    """The results of jobs that all run at once, each in a new process."""
    context, prepare = multiprocessing.get_context("spawn"), None if cache else _start_cold
    with ProcessPoolExecutor(len(jobs), context, prepare, max_tasks_per_child=1) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


def peak_memory_mb() -> float:
    """Of this process. Linux's rusage would also count the process that started it."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _BYTES_PER_RUSAGE_UNIT / 1e6


def time_command(arguments: Sequence[str]) -> dict[str, float]:
    """The time and peak memory of `hmcjax ARGUMENTS`. Run it as a job of `in_processes`."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "hmcjax", *arguments], capture_output=True, text=True
    )
    seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(f"hmcjax {arguments[0]} ended with {done.returncode}:\n{done.stderr}")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * _BYTES_PER_RUSAGE_UNIT
    return {"seconds": seconds, "peak_mb": peak / 1e6}
