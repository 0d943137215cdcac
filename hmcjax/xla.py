"""Ways to compile sooner and run faster, as far as the installed release of JAX has them."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def older_emitters() -> dict[str, Any]:
    """They compile in little over half the time, but run slower, and make a scatter a loop."""
    return _if_known("xla_cpu_use_fusion_emitters", False)


class Workload(NamedTuple):
    """What decides how a CPU should compile a program."""

    many_kernels: bool = False  # and small ones, with no scatter or long sum among them
    runs_long: bool = False  # for minutes, so that faster code is worth a longer compilation


def cpu_options(workload: Workload) -> dict[str, Any]:
    options = {"xla_cpu_prefer_vector_width": 512}  # XLA stops at 256 bits unless asked
    # XLA's library for sums is up to ten times slower than its own code, on arrays this small.
    options |= _if_known(
        "xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    )
    if workload.many_kernels:
        # That pass splits each sum into several kernels, though it vectorises as it stands.
        options |= _if_known("xla_disable_hlo_passes", "tree_reduction_rewriter")
        options |= {} if workload.runs_long else older_emitters()
    return options


@contextmanager
def without_tracebacks() -> Iterator[None]:
    """Lower without each operation's Python stack, which XLA would carry through its passes."""
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
