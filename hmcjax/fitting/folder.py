"""The folder of a fit: what may be written there, its checkpoints, and resuming from them."""

import hashlib
import os
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from hmcjax.errors import InputError
from hmcjax.fitting import older_runs
from hmcjax.fitting.fingerprint import differences, identity
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.fitting.problem import Problem
from hmcjax.mcmc.engine import DRAWS_PER_CHUNK, Progress, Run
from hmcjax.model.settings import Settings
from hmcjax.store.atomic import atomic_write
from hmcjax.store.checkpoint import START_AGAIN, Checkpoint
from hmcjax.store.runs import POSTERIOR, require_free
from hmcjax.store.writer import from_first_host, is_first_host, locked

CHECKPOINT = Path("checkpoint", "state.npz")
_LEAST_SECONDS_APART = 1.0
_LARGEST_SHARE_OF_TIME = 0.02


def _read(path: Path) -> bytes:
    """Nothing, if there is no such file."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


class Folder(ExitStack):
    """Entering takes the lock and refuses what would lose work, before anything compiles.

    After that, `problem` has the length to run to, and `finished` is the saved result if that
    leaves nothing to sample. `notes` are for the result.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        seed: int,
        resume: bool,
        overwrite: bool,
        until_converged: bool = False,
    ) -> None:
        super().__init__()
        self.path, self.problem = Path(path).expanduser(), problem
        self.finished: Posterior | None = None
        self.notes: list[str] = []
        self._resume, self._overwrite, self._until_converged = resume, overwrite, until_converged
        self._given_draws = problem.settings.draws
        self._identity = identity(problem.traces, problem.sites, problem.settings, seed)
        del self._identity["draws"]  # a run can be extended
        self._identity["precision"] = jax.dtypes.canonicalize_dtype(float).name
        self._checkpoint: Checkpoint | None = None
        self._outdated = False  # whether the checkpoint is of a model that is no longer sampled
        self._replaces: str | None = None
        self._unsaved: Progress | None = None
        self._due = 0.0

    def __enter__(self) -> "Folder":
        with ExitStack() as stack:
            content = from_first_host(lambda: self._claim(stack))
            if content and self._checkpoint is None:
                self._take_up(content)
            if self._outdated and self.finished is None:
                self._start_afresh()
                self.problem = replace(self.problem)  # which forgets the checkpoint's length
            self.push(stack.pop_all())
        return self

    def _claim(self, stack: ExitStack) -> bytes:
        stack.enter_context(locked(self.path))
        file = self.path / CHECKPOINT
        if not self._resume:
            if not self._overwrite and os.path.exists(file):
                raise InputError(
                    f"{self.path} already holds another run. Continue it with --resume "
                    f"(resume=True in Python), or {START_AGAIN}."
                )
            require_free(self.path, self._overwrite)
            self._replaces = self._result_digest()
            return b""
        content = _read(file)
        if os.path.exists(file):
            self._take_up(content)
        if self._result_digest() not in (None, self._replaces):
            self._check_result()
        elif not content:
            require_free(self.path)
        return content

    def _result_digest(self) -> str | None:
        content = _read(self.path / POSTERIOR)
        return hashlib.sha256(content).hexdigest() if content else None

    def _require_same(self, saved: dict[str, Any], given: dict[str, Any]) -> None:
        if found := differences(saved, given):
            raise InputError(
                f"Cannot resume {self.path}: it holds a run with {', '.join(found)}. Give the "
                f"same input, or {START_AGAIN}."
            )

    def _require_no_fewer(self, kept: int) -> None:
        if self.problem.length.draws < kept:
            raise InputError(
                f"Cannot resume {self.path} to {self.problem.length.draws:,} draws: it already "
                f"has {kept:,}. Ask for at least as many with --draws, or {START_AGAIN}."
            )

    def _take_up(self, content: bytes) -> None:
        saved = self._checkpoint = Checkpoint.decode(content, self.path / CHECKPOINT)
        theirs, settings = saved.record["identity"], self.problem.settings
        if saved.is_version_1:
            revised = older_runs.lattice_was_revised(self.problem.sites)
            self._outdated = revised or not self.problem.couplings.pinned
            # Those sites cannot be made again to compare. A saved result has them, and is checked.
            theirs = theirs | {"sites": self._identity["sites"]} if revised else theirs
        self._require_same(theirs, self._identity)
        self._replaces, self.notes = saved.record["replaces"], saved.record.get("notes", [])
        draws = settings.draws or saved.record["draws"]
        self.problem = replace(self.problem, settings=replace(settings, draws=draws))
        # The default number of ensembles follows the devices, which may have changed since.
        vars(self.problem)["length"] = replace(saved.length, draws=draws or saved.length.draws)
        self._require_no_fewer(saved.done - saved.length.warmup)

    def _check_result(self) -> None:
        try:
            saved = load(self.path)
        except InputError:
            if self._checkpoint is None:
                raise
            return  # the checkpoint makes it again
        settings = Settings.from_json(saved.settings, saved.sites.isotopes)
        theirs = identity(saved.traces, saved.sites, settings, saved.seed)
        if older_runs.is_earlier_lattice(saved.sites, self.problem.sites):
            del theirs["sites"]
        self._require_same({**self._identity, **theirs}, self._identity)
        if (
            self._checkpoint is not None
            and saved.statistics.sweeps > saved.statistics.warmup_sweeps
        ):
            self._require_no_fewer(saved.draws["k"].shape[1])
        complete = self._is_complete(saved)
        # Other hosts cannot see the result, so they all go on from the checkpoint.
        if complete and jax.process_count() == 1:
            self.finished = saved
        elif complete and self._outdated:
            raise InputError(
                f"{self.path} holds a finished run of hmcjax 0.1. Open it with hmcjax.load, or "
                "resume it on one host."
            )
        elif self._checkpoint is None:
            raise InputError(
                f"Cannot continue the run in {self.path}: {CHECKPOINT} is missing. Restore it "
                f"from a copy, or {START_AGAIN}."
            )

    def _is_complete(self, saved: Posterior) -> bool:
        """Whether the result ran to its end or converged, and no more draws are asked of it."""
        kept, asked = saved.draws["k"].shape[1], self.problem.settings.draws
        if saved.statistics.stopped == "converged":
            # With no `draws` given, the checkpoint's differs only if an extension was cut short.
            as_before = self._given_draws is None and asked == saved.settings["draws"]
            return as_before or asked == kept or self._until_converged
        return saved.statistics.stopped == "finished" and asked in (None, kept)

    def _start_afresh(self) -> None:
        """Give up a checkpoint of format version 1, whose files are copied aside first."""

        def copy_aside() -> bytes:
            for name in (CHECKPOINT, POSTERIOR):
                if content := _read(self.path / name):
                    with atomic_write(self.path / older_runs.COPY / name) as file:
                        file.write(content)
            self._replaces = self._result_digest()
            return b""

        from_first_host(copy_aside)
        self._checkpoint, self.notes = None, [older_runs.STARTED_AFRESH]

    def restore(self, run: Run) -> None:
        """Put the checkpoint's state, if there is one, into a run that has just been set up."""
        saved, self._checkpoint = self._checkpoint, None
        if saved is None:
            return
        try:
            run.progress = self._unsaved = saved.progress(run.progress)
        except InputError:  # its moves or its ladder have other shapes
            if not saved.is_version_1:
                raise
            self._start_afresh()

    def after_chunk(self, run: Run) -> None:
        """Write a checkpoint if one is due."""
        # A short last chunk is not kept, or an extended run would have its chunks elsewhere
        # than one that was long from the start, and so would round differently.
        if max(run.progress.done - run.length.warmup, 0) % DRAWS_PER_CHUNK == 0:
            self._unsaved = run.progress
        if time.monotonic() >= self._due:
            self.write_checkpoint(run)

    def write_checkpoint(self, run: Run) -> None:
        """Save the state after the last whole chunk, unless that is saved already."""
        if self._unsaved is None or not is_first_host():
            return
        began = time.monotonic()
        record = {
            "identity": self._identity,
            "draws": self.problem.settings.as_json()["draws"],
            "replaces": self._replaces,
            "notes": self.notes,
        }
        content = Checkpoint.of(self._unsaved, run.length, record).encode()
        try:
            with atomic_write(self.path / CHECKPOINT) as file:
                file.write(content)
        except InputError as error:
            with suppress(OSError):
                (self.path / CHECKPOINT).parent.rmdir()
            raise InputError(f"{error} --resume continues from what was saved.") from error
        self._unsaved, now = None, time.monotonic()
        self._due = now + max(_LEAST_SECONDS_APART, (now - began) / _LARGEST_SHARE_OF_TIME)

    def save(self, posterior: Posterior, report: bool) -> None:
        """Write the result's files."""
        try:
            if is_first_host():
                posterior.save(self.path, overwrite=True, report=report)
        except InputError as error:
            raise InputError(f"{error} The draws are safe: --resume saves them.") from error
