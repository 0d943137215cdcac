"""Work in fresh processes. This module imports nothing large, so it adds nothing to their cost."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def _start_cold() -> None:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"


def in_processes(jobs: Sequence[Callable[[], Any]], *, cache: bool = False) -> list[Any]:
    """The results of jobs that all run at once, each in a new process."""
    context, prepare = multiprocessing.get_context("spawn"), None if cache else _start_cold
    with ProcessPoolExecutor(len(jobs), context, prepare, max_tasks_per_child=1) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]
