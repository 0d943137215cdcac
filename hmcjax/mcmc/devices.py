"""Spreading problems and ensembles over every visible device, on one host or many."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from threading import Thread
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hmcjax.errors import InputError
from hmcjax.mcmc.chunk import DRAWS_PER_CHUNK, Chunk, Walkers, advance
from hmcjax.mcmc.schedule import Schedule, Tuning
from hmcjax.mcmc.search import explore
from hmcjax.mcmc.target import Target
from hmcjax.xla import Workload, cpu_options, without_tracebacks

MOST_CPU_DEVICES = 16
EVERYWHERE = PartitionSpec()
BY_PROBLEM = PartitionSpec("problem")
BY_ENSEMBLE = PartitionSpec("problem", "ensemble")


def devices() -> list[jax.Device]:
    """The devices that a run uses.

    One CPU device leaves cores idle, so each core is made a device: unless JAX has already
    started, or the user has chosen a number.
    """
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if not chosen and "host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        cores = len(usable) if usable else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(cores, MOST_CPU_DEVICES))
    return jax.devices()


def agreed(decision: bool) -> bool:
    """The first host's decision, since clocks differ between hosts."""
    if jax.process_count() == 1:
        return decision
    return bool(multihost_utils.broadcast_one_to_all(np.asarray(decision)))


def _mesh(available: Sequence[jax.Device], problems: int, ensembles: int) -> Mesh:
    """The grid that leaves each device the least work. Ties go to whole problems."""

    def load(rows: int) -> int:
        return math.ceil(problems / rows) * math.ceil(ensembles / (len(available) // rows))

    rows = min((n for n in range(len(available), 0, -1) if len(available) % n == 0), key=load)
    grid = np.array(available).reshape(rows, -1)
    if jax.process_count() == 1:  # across hosts, every one must take part
        grid = grid[:problems, :ensembles]
    return Mesh(grid, ("problem", "ensemble"))


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | float)


def _split(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
    """The leaves to trace, and a hashable description of the rest."""
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if _is_traced(leaf) else leaf for leaf in leaves)
    return [leaf if _is_traced(leaf) else None for leaf in leaves], (structure, static)


@functools.lru_cache(maxsize=64)
def _compiled(
    mesh: Mesh,
    description: tuple[Any, ...],
    keep_hot: bool,
    searches: bool,
    workload: Workload,
) -> Any:
    """The program that samples a chunk, or with `searches` the one that searches before it."""
    structure, static = description
    on_cpu = mesh.devices.flat[0].platform == "cpu"

    def on_one_device(common: list[Any], marks: jax.Array, own: Any, walkers: Walkers) -> Any:
        def one_problem(inputs: Any) -> Any:
            (leaves, tuning, shared_key), walkers = inputs
            choices = zip(leaves, common, static, strict=True)
            merged = [next(x for x in choice if x is not None) for choice in choices]
            schedule, target = jax.tree.unflatten(structure, merged)
            if searches:
                points, others = walkers.points
                return explore(schedule.search, target, points, others, walkers.key, marks)
            return advance(schedule, target, walkers, tuning, shared_key, marks, keep_hot)

        # A CPU core is fastest with one problem in its cache; an accelerator wants them all.
        if on_cpu:
            return jax.lax.map(one_problem, (own, walkers))
        return jax.vmap(one_problem)((own, walkers))

    specs = (EVERYWHERE, EVERYWHERE, BY_PROBLEM, BY_ENSEMBLE)
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=BY_ENSEMBLE, check_vma=False
    )
    return jax.jit(sharded, compiler_options=cpu_options(workload) if on_cpu else None)


def _paired(walkers: Walkers, shift: int) -> Walkers:
    others = jax.tree.map(lambda leaf: np.roll(leaf, shift, axis=1), walkers.points)
    return walkers._replace(points=(walkers.points, others))  # type: ignore[arg-type]


class ShardedScan:
    """The compiled scan for a batch of like-shaped targets, taking and giving host arrays.

    An array that is the same object in every target, such as a table, is stored once.
    """

    def __init__(
        self,
        schedule: Schedule,
        targets: Sequence[Target],
        ensembles: int,
        keep_hot: bool,
        available: Sequence[jax.Device] | None = None,
    ) -> None:
        self._shape = (len(targets), ensembles)
        self._mesh = _mesh(available or devices(), *self._shape)
        leaves, descriptions = zip(*(_split((schedule, t)) for t in targets), strict=True)
        shapes = {tuple(map(np.shape, row)) for row in leaves}
        if len(set(descriptions)) > 1 or len(shapes) > 1:
            raise InputError("Targets in one batch must have the same structure and shapes.")
        columns = list(zip(*leaves, strict=True))
        same = [all(leaf is column[0] for leaf in column) for column in columns]
        pairs = list(zip(columns, same, strict=True))
        self._common = self._place([c[0] if s else None for c, s in pairs], EVERYWHERE)
        self._own = self._place([None if s else np.stack(c) for c, s in pairs], BY_PROBLEM)
        self._scan = _compiled(self._mesh, descriptions[0], keep_hot, False, schedule.workload)
        self._search = _compiled(self._mesh, descriptions[0], False, True, schedule.workload)

    def _padded(self, tree: Any, spec: PartitionSpec) -> Any:
        """Repeat problems and ensembles until they divide evenly among the devices."""

        def pad(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            for axis, shards in enumerate(self._mesh.devices.shape[: len(spec)]):
                if spare := -array.shape[axis] % shards:
                    array = array.take(range(array.shape[axis] + spare), axis, mode="wrap")
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

        return jax.tree.map(pad, tree)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self._mesh, spec)
        return jax.tree.map(
            lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__),
            self._padded(tree, spec),
        )

    def _arguments(
        self, walkers: Walkers, tuning: Tuning, shared_keys: np.ndarray, marks: np.ndarray
    ) -> tuple[Any, ...]:
        send = self._padded if jax.process_count() == 1 else self._place
        own = (self._own, *send((tuning, shared_keys), BY_PROBLEM))
        return self._common, send(marks, EVERYWHERE), own, send(walkers, BY_ENSEMBLE)

    def _on_host(self, tree: Any) -> Any:
        if jax.process_count() > 1:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        problems, ensembles = self._shape
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:problems, :ensembles], tree)

    def __call__(
        self, walkers: Walkers, tuning: Tuning, shared_keys: np.ndarray, marks: np.ndarray
    ) -> Chunk:
        packed = self._scan(*self._arguments(walkers, tuning, shared_keys, marks))
        return Chunk.unpacked(*self._on_host(packed))

    def search(
        self,
        walkers: Walkers,
        tuning: Tuning,
        shared_keys: np.ndarray,
        span: np.ndarray,
        shift: int = 0,
    ) -> Walkers:
        """The walkers after the schedule's search has run the rounds from span[0] to span[1].

        Each ensemble may first adopt from the one that is `shift` places before it.
        """
        points = self._search(*self._arguments(_paired(walkers, shift), tuning, shared_keys, span))
        return walkers._replace(points=self._on_host(points))

    def compile_search(self, walkers: Walkers, tuning: Tuning, shared_keys: np.ndarray) -> Thread:
        """Compile the scan and the search side by side. The search may still be under way."""

        def compiling(program: Any, walkers: Walkers, marks: int) -> Thread:
            arguments = self._arguments(walkers, tuning, shared_keys, np.zeros(marks, int))
            # Tracing stays in this thread, whose precision and other JAX options it must see.
            with without_tracebacks():
                thread = Thread(target=program.lower(*arguments).compile, daemon=True)
            thread.start()
            return thread

        scan = compiling(self._scan, walkers, DRAWS_PER_CHUNK + 1)
        thread = compiling(self._search, _paired(walkers, 0), 2)
        scan.join()
        return thread
