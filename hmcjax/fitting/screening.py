"""Fit many defects with the same sites and settings, and rank them by their spins."""

import inspect
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from hmcjax.analysis.metrics import BAND_EDGES_KHZ
from hmcjax.errors import InputError
from hmcjax.fitting import fingerprint, ranking
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.memory import require_memory
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.recover import axis_notes, check_saving, warn
from hmcjax.mcmc.run import require_whole
from hmcjax.model.schedules import rung_count
from hmcjax.model.settings import Settings
from hmcjax.physics.lattices import diamond
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace
from hmcjax.readers.traces import read_trace
from hmcjax.store import runs
from hmcjax.store.atomic import atomic_write
from hmcjax.store.checkpoint import START_AGAIN
from hmcjax.store.writer import from_first_host, is_first_host, locked

if TYPE_CHECKING:
    import pandas as pd

RANKING, RECORD, DEFECTS = "ranking.csv", "screen.json", "defects"
FORMAT_VERSION = 1
_LEAST_SECONDS_APART = 2.0
_LARGEST_SHARE_OF_TIME = 0.02


@dataclass(eq=False)
class _Defect:
    row: dict[str, Any]
    problem: Problem | None = None
    folder: str = ""
    notes: list[str] = field(default_factory=list)

    def fail(self, error: Exception) -> None:
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self.row.update(status=ranking.FAILED, error=text)
        warn([f"{self.row['defect']} is left out: {text}"])


def list_sources(traces: Any) -> list[Any]:
    """One entry for each defect. A folder stands for the files in it."""
    single = isinstance(traces, str | os.PathLike | Trace | Mapping)
    sources = []
    for source in [traces] if single or not isinstance(traces, Iterable) else traces:
        if isinstance(source, str | os.PathLike) and os.path.isdir(Path(source).expanduser()):
            files = sorted(Path(source).expanduser().glob("[!.]*"))
            sources += [file for file in files if not file.is_dir()]
        else:
            sources.append(source)
    if not sources:
        raise InputError("There is no trace to screen. Give at least one file or trace.")
    return sources


def _pose(
    source: Any, number: int, reading: dict[str, Any], sites: Sites, settings: Settings
) -> _Defect:
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else f"trace {number}"
    defect = _Defect({"defect": name, "status": ranking.WAITING})
    try:
        traces = source if isinstance(source, list | tuple) else [source]
        if not traces or not all(isinstance(trace, Trace) for trace in traces):
            traces = [read_trace(source, **reading)]
        elif traces[0].name not in ("trace", "simulated"):
            defect.row["defect"] = traces[0].name
        problem = Problem(tuple(traces), sites, settings)
        require_memory(problem)
    except Exception as error:  # whatever is wrong with one trace, the others go on
        defect.fail(error)
        return defect
    # Named by its data, a folder cannot collide, and is found again in any order of the traces.
    stem = re.sub(r"[^a-z0-9_]+", "-", Path(traces[0].name).stem.lower())[:60].strip("-")
    defect.folder = f"{DEFECTS}/{stem or 'trace'}-{fingerprint.of_traces(traces)[:10]}"
    defect.problem = problem
    return defect


def _batches(defects: Iterable[_Defect]) -> list[list[_Defect]]:
    """Defects that compile as one. None is padded to more than twice its length."""
    batches: dict[tuple[int, int, int], list[_Defect]] = {}
    posed = [(defect.problem, defect) for defect in defects if defect.problem]
    points = 0
    for problem, defect in sorted(posed, key=lambda pair: -pair[0].padded_points):
        own = problem.padded_points
        rungs = rung_count(own, problem.settings)
        if not points or 2 * own < points or rungs != rung_count(points, problem.settings):
            points = own
        defect.problem = replace(problem, points=points)
        batches.setdefault((points, rungs, len(problem.traces)), []).append(defect)
    return list(batches.values())


def _fit(defects: list[_Defect], seed: int) -> Iterator[tuple[_Defect, Posterior | InputError]]:
    """If a group is refused, its defects are tried alone to find the one at fault."""
    done, alone = 0, False
    while done < len(defects):
        part = defects[done : done + 1] if alone else defects[done:]
        problems = [defect.problem for defect in part if defect.problem]
        try:
            for posterior in fit_batches(
                problems, [seed] * len(part), notes=[defect.notes for defect in part]
            ):
                yield defects[done], posterior
                done += 1
        except InputError as error:
            if alone:
                yield defects[done], error
                done += 1
            alone = not alone
        else:
            alone = False


def _clear(out: Path) -> None:
    """Remove the files that a screening wrote, and no others."""
    for folder in (out / DEFECTS).glob("*-" + "[0-9a-f]" * 10):
        for name in (runs.SUMMARY, runs.POSTERIOR, runs.SPINS, runs.REPORT):
            (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()
    (out / RANKING).unlink(missing_ok=True)


def _identity(sites: Sites, settings: Settings, seed: int) -> dict[str, Any]:
    identity = fingerprint.identity((), sites, settings, seed)
    del identity["data"]  # traces may be added
    return {"format_version": FORMAT_VERSION, **identity}


def _claim(out: Path, identity: dict[str, Any], resume: bool, overwrite: bool) -> None:
    record = out / RECORD
    if resume and record.exists():
        try:
            saved = json.loads(record.read_bytes())
            found = fingerprint.differences(saved, identity)
        except (OSError, ValueError, AttributeError):
            raise InputError(
                f"{record} is damaged. Restore it from a copy, or {START_AGAIN}."
            ) from None
        if found:
            raise InputError(
                f"Cannot resume {out}: it holds a screening with {', '.join(found)}. Give the "
                f"same input, or {START_AGAIN}."
            )
    elif not overwrite and ((out / RANKING).exists() or any((out / DEFECTS).glob("*"))):
        raise InputError(
            f"{out} already holds another screening. Continue it with --resume (resume=True in "
            f"Python), or {START_AGAIN}."
        )
    else:
        runs.require_free(out, overwrite)
        # The old results go only once the new record is known to fit on the disk.
        with atomic_write(record) as file:
            file.write(json.dumps(identity, indent=2).encode())
            file.flush()
            _clear(out)


def _saved_rows(
    out: Path, folders: Iterable[str], edges: Sequence[float], report: bool
) -> dict[str, Any]:
    """A result that is incomplete, or whose summary is damaged, is fitted again."""
    rows, needed = {}, (runs.POSTERIOR, runs.SPINS)
    for folder in folders:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if all((out / folder / name).is_file() for name in needed):
                summary = json.loads((out / folder / runs.SUMMARY).read_bytes())
                if report and not (out / folder / runs.REPORT).exists():
                    load(out / folder).save(out / folder, overwrite=True)
                rows[folder] = ranking.fitted_row(summary, edges) | {"folder": folder}
    return rows


def _keep(
    defect: _Defect,
    result: Posterior | InputError,
    edges: Sequence[float],
    out: Path | None,
    report: bool,
) -> None:
    from hmcjax.store.export import summary_json

    if isinstance(result, InputError):
        return defect.fail(result)
    try:
        row = ranking.fitted_row(json.loads(summary_json(result, FORMAT_VERSION)), edges)
    except Exception as error:
        return defect.fail(error)
    if out:
        result.save(out / defect.folder, overwrite=True, report=report)
        row["folder"] = defect.folder
    defect.row.update(row)


def screen_sources(
    sources: Sequence[tuple[Any, dict[str, Any]]],
    sites: Sites,
    settings: Settings,
    *,
    seed: int,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    report: bool,
    progress: bool,
    bands_khz: Sequence[float],
) -> "pd.DataFrame":
    """`screen`, where each source comes with its own keywords for `read_trace`."""
    require_whole("seed", seed, 0)
    check_saving(out, resume, overwrite)
    if not isinstance(sites, Sites):
        raise InputError(f"sites is a {type(sites).__name__}. Read a table with read_sites(file).")
    edges, root = ranking.band_edges(bands_khz), None if out is None else Path(out).expanduser()
    written = root if is_first_host() else None
    defects = [_pose(s, n, reading, sites, settings) for n, (s, reading) in enumerate(sources, 1)]
    # A trace that is given twice is fitted once.
    distinct = {defect.folder: defect for defect in defects[::-1] if defect.problem}

    def table() -> "pd.DataFrame":
        rows = [distinct.get(d.folder, d).row | {"defect": d.row["defect"]} for d in defects]
        ranked = ranking.rank(rows, edges)
        if written and distinct:
            with atomic_write(written / RANKING) as file:
                file.write(ranking.as_csv(ranked))
        return ranked

    def claim() -> bytes:
        if root is None or not distinct:
            return b"{}"
        stack.enter_context(locked(root))
        _claim(root, _identity(sites, settings, seed), resume, overwrite)
        return json.dumps(_saved_rows(root, distinct, edges, report)).encode()

    with ExitStack() as stack:
        saved, due = json.loads(from_first_host(claim)), 0.0
        for folder, row in saved.items():
            distinct[folder].row.update(row)
        hidden = not progress or not is_first_host()
        bar = tqdm(total=len(distinct), initial=len(saved), unit="defect", disable=hidden or None)
        try:
            for batch in _batches(d for d in defects if distinct.get(d.folder) is d):
                waiting = [defect for defect in batch if defect.folder not in saved]
                for defect in waiting:
                    defect.notes = axis_notes(defect.problem)  # type: ignore[arg-type]
                    warn(defect.notes)
                for defect, result in _fit(waiting, seed):
                    _keep(defect, result, edges, written, report)
                    bar.update()
                    if written and (began := time.monotonic()) >= due:
                        table()
                        pause = (time.monotonic() - began) / _LARGEST_SHARE_OF_TIME
                        due = began + max(_LEAST_SECONDS_APART, pause)
        except KeyboardInterrupt:
            left = sum(defect.row["status"] == ranking.WAITING for defect in distinct.values())
            rest = " Finish it with --resume." if root else ""
            warn([f"The screening was interrupted, with {left:,} defect(s) still to fit.{rest}"])
        finally:
            bar.close()
        return table()


def screen(
    traces: Any,
    sites: Sites | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    bands_khz: Sequence[float] = BAND_EDGES_KHZ,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = False,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Fit each trace as a defect of its own, in compiled batches, and rank the defects.

    The table has one row for each, with its likely spins in each band. A trace that cannot be
    used gets a `FitWarning` and a row with the cause. Ctrl-C returns the table so far.

    Args:
        traces: A folder of files, or a list with an entry for each defect: a `Trace`, several
            `Trace`s, or anything that `read_trace` takes.
        sites: The candidate sites of every defect. By default, `diamond()`.
        out: A folder for ranking.csv and, as soon as it is done, each defect's result.
        seed: That of every fit.
        bands_khz: The edges of the bands of √(A∥² + A⊥²). Only spins within them count.
        resume: Keep the results in `out`, and fit only the traces that have none.
        overwrite: Replace the screening in `out`.
        report: Write each defect's report.html too.
        progress: Show a progress bar in a terminal or notebook.
        **options: The keywords of `read_trace`, such as `pulses` and `field_gauss`, and the
            settings of `recover`.
    """
    for_reading = options.keys() & inspect.signature(read_trace).parameters.keys()
    reading = {name: options.pop(name) for name in for_reading}
    return screen_sources(
        [(source, reading) for source in list_sources(traces)],
        diamond() if sites is None else sites,
        Settings.of(**options),
        seed=seed,
        out=out,
        resume=resume,
        overwrite=overwrite,
        report=report,
        progress=progress,
        bands_khz=bands_khz,
    )
