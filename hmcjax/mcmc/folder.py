"""The folder of a run of `sample`: its lock, its checkpoint and its result."""

import hashlib
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.checkpoint import Checkpoint
from hmcjax.mcmc.family import Family
from hmcjax.mcmc.files import atomic_write, locked
from hmcjax.mcmc.model import Model
from hmcjax.mcmc.record import RESULT
from hmcjax.mcmc.run import Length, Progress, Run
from hmcjax.mcmc.schedule import Schedule
from hmcjax.mcmc.starts import log_densities
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.surrogate import CorrectedRun

CHECKPOINT = Path("checkpoint", "state.npz")
LEAST_SECONDS_APART = 1.0
LARGEST_SHARE_OF_TIME = 0.02  # that writing checkpoints may take


def _digest(tree: Any) -> str:
    leaves = (np.asarray(x) for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray | float))
    return hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()


def _identity(model: Model | Family, schedule: Schedule, length: Length, seed: int) -> dict:
    """What must be the same for a run to go on, by the words that an error uses."""
    members = model.members if isinstance(model, Family) else (model,)
    moves = [[block.move.name, block.repeats, block.swaps] for block in schedule.blocks]
    betas = schedule.ladder.initial_betas().round(9).tolist()
    return {
        "data or inputs": _digest([(member.data, member.inputs) for member in members]),
        "schedule": [moves, _digest(schedule), betas, schedule.in_turn],
        "seed": int(seed),
        "ensembles": int(length.ensembles),
        "warmup": int(length.warmup),
        "thin": int(length.thin),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }


class Folder(ExitStack):
    """Entering takes the lock, and refuses what would lose work before anything compiles."""

    def __init__(self, path: str | os.PathLike[str], resume: bool, overwrite: bool) -> None:
        super().__init__()
        self.path, self._resume, self._overwrite = Path(path).expanduser(), resume, overwrite
        self._saved: Checkpoint | None = None
        self._unsaved: Progress | None = None
        self._record: dict[str, Any] = {}
        self._due = 0.0

    def __enter__(self) -> "Folder":
        with ExitStack() as stack:
            if jax.process_index() == 0:
                stack.enter_context(locked(self.path))
            self._claim()
            self.push(stack.pop_all())
        return self

    def _claim(self) -> None:
        file = self.path / CHECKPOINT
        if self._resume and os.path.exists(file):
            try:
                self._saved = Checkpoint.decode(file.read_bytes(), file)
            except OSError as error:
                raise InputError(f"Cannot read {file}: {error.strerror}.") from error
        elif not self._overwrite and os.path.exists(file):
            raise InputError(
                f"{self.path} already holds another run. Continue it with resume=True, or "
                f"{Checkpoint.start_again}."
            )
        elif not self._overwrite and os.path.exists(self.path / RESULT):
            raise InputError(
                f"{self.path} holds a result, but no {CHECKPOINT} to continue from. Open it with "
                f"Result.load, or {Checkpoint.start_again}."
            )

    def match(
        self, model: Model | Family, schedule: Schedule, length: Length, seed: int, start: Point
    ) -> None:
        """Note which run this is, and refuse to resume another.

        Functions cannot be compared, so their values at the starting points are.
        """
        densities = np.array(log_densities(model, start), float)
        identity = _identity(model, schedule, length, seed)
        self._record = {"identity": identity, "log_densities": densities.tolist()}
        if self._saved is None:
            return
        saved = self._saved.record
        changed = [name for name in identity if saved["identity"].get(name) != identity[name]]
        if not changed and not np.allclose(saved["log_densities"], densities, 1e-4, 1e-4):
            changed = ["model, priors or start"]
        if changed:
            raise InputError(
                f"Cannot resume {self.path}: it holds a run that differs in {', '.join(changed)}. "
                f"Give the same arguments, or {Checkpoint.start_again}."
            )
        if length.draws < (kept := self._saved.done - length.warmup):
            raise InputError(
                f"Cannot resume {self.path} to {length.draws:,} draws: it already has {kept:,}. "
                f"Ask for at least as many, or {Checkpoint.start_again}."
            )

    def restore(self, run: Run) -> None:
        """Put the run where its checkpoint left it, if it has one."""
        if self._saved is not None:
            run.progress = self._saved.progress(run.progress)
            if isinstance(run, CorrectedRun):
                run.calls = self._saved.record["calls"]
            self._saved = None

    def after_chunk(self, run: Run) -> None:
        """Write a checkpoint, if one is due."""
        if run.can_be_saved:
            self._unsaved = run.progress
        if time.monotonic() >= self._due:
            self.write_checkpoint(run)

    def write_checkpoint(self, run: Run) -> None:
        """Write whatever progress is not yet on the disk."""
        if self._unsaved is None or jax.process_index() > 0:
            return
        began = time.monotonic()
        record = self._record | ({"calls": run.calls} if isinstance(run, CorrectedRun) else {})
        content = Checkpoint.of(self._unsaved, run.length, record).encode()
        with atomic_write(self.path / CHECKPOINT) as file:
            file.write(content)
        self._unsaved, now = None, time.monotonic()
        self._due = now + max(LEAST_SECONDS_APART, (now - began) / LARGEST_SHARE_OF_TIME)
