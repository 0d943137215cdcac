"""The folder of a saved run."""

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hmcjax.analysis.record import FitRecord
from hmcjax.errors import InputError
from hmcjax.store.atomic import atomic_write

POSTERIOR, SPINS, SUMMARY, REPORT = "posterior.nc", "spins.csv", "summary.json", "report.html"


def _saved_files(folder: Path) -> list[str]:
    names = (POSTERIOR, SPINS, SUMMARY, REPORT)
    return [name for name in names if os.path.lexists(folder / name)]


def require_free(folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written, or that holds a run. Nothing is created."""
    folder = Path(folder).expanduser()
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot save in {folder}: {existing} is a file. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot save in {folder}: permission is denied. Choose a folder that you may write to."
        )
    if not overwrite and (found := _saved_files(folder)):
        raise InputError(
            f"{folder} already holds another run ({', '.join(found)}). Choose another folder, or "
            "replace it with --overwrite (overwrite=True in Python)."
        )


def _holds(folder: Path, posterior: FitRecord) -> bool:
    """Whether saving would lose nothing: the folder has these very draws, and no other extras."""
    try:
        saved = load(folder)
    except InputError:
        return False
    return set(saved.extras) <= set(posterior.extras) and all(
        name in posterior.draws and np.array_equal(values, posterior.draws[name], equal_nan=True)
        for name, values in saved.draws.items()
    )


def _write_together(folder: Path, files: dict[str, bytes]) -> None:
    """No file is replaced until all are on the disk, so a full disk cannot mix two runs."""
    with ExitStack() as stack:
        for name, content in reversed(files.items()):
            file = stack.enter_context(atomic_write(folder / name))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def save(
    posterior: FitRecord,
    folder: str | os.PathLike[str],
    overwrite: bool = False,
    report: bool = True,
) -> Path:
    """Write a run's files. `Posterior.save` describes the arguments."""
    from hmcjax.store.export import spins_csv, summary_json
    from hmcjax.store.netcdf import encode

    folder = Path(folder).expanduser()
    occupied = bool(_saved_files(folder))
    require_free(folder, overwrite or (occupied and _holds(folder, posterior)))
    files = {POSTERIOR: encode(posterior)}
    if not occupied:
        # All else can be made again from the draws, so they go to safety first.
        _write_together(folder, files)
        files = {}
    texts = {SPINS: spins_csv(posterior), SUMMARY: summary_json(posterior)}
    if report:
        from hmcjax.report.page import as_page

        texts[REPORT] = as_page(posterior)
    stale = not report and (folder / REPORT).is_file() and not _holds(folder, posterior)
    files |= {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    _write_together(folder, files)
    if stale:
        (folder / REPORT).unlink()
    return folder


def load(path: str | os.PathLike[str]) -> FitRecord:
    """Open a saved run, from its folder or its posterior.nc."""
    from hmcjax.store.netcdf import decode

    given = Path(path).expanduser()
    file = given / POSTERIOR if os.path.isdir(given) else given
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        unfinished = os.path.isdir(given / "checkpoint")
        fix = "Finish the fit with --resume." if unfinished else "Give the folder that a fit wrote."
        raise InputError(f"There is no saved run at {given}: {file} is missing. {fix}") from None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error
    return decode(content, file)
