"""All that a run of `sample` produced, and its file."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.checkpoint import named_leaves, pack, unpack
from hmcjax.mcmc.chunk import Draw
from hmcjax.mcmc.files import atomic_write
from hmcjax.mcmc.layout import Layout
from hmcjax.mcmc.statistics import RunStatistics

FORMAT_VERSION = 1
RESULT = "result.npz"  # its name in the folder of a run
_HEADER = ("layout", "statistics", "seed", "data_sets", "correction")


@dataclass(frozen=True)
class Correction:
    """How the true model fared in a run on a surrogate."""

    calls: int
    acceptance: float  # of the kept draws
    error: str | None  # what it raised


@dataclass(frozen=True, eq=False)
class Record:
    """A result without its model."""

    layout: Layout
    data: Any
    kept: Draw
    statistics: RunStatistics
    seed: int
    correction: Correction | None = None

    def save(self, path: Path) -> None:
        """Write the file, whole or not at all."""
        counts = {k: v for k, v in vars(self.statistics).items() if isinstance(v, np.ndarray)}
        plain = {
            k: np.array(v).tolist() for k, v in vars(self.statistics).items() if k not in counts
        }
        header = {
            "format_version": FORMAT_VERSION,
            "layout": asdict(self.layout),
            "statistics": plain,
            "seed": int(self.seed),
            "data_sets": list(self.data) if isinstance(self.data, dict) else None,
            "correction": self.correction and asdict(self.correction),
        }
        tree = {"draws": self.kept._replace(extras={}), "data": self.data, "statistics": counts}
        content = pack(header, named_leaves(tree)[0])
        with atomic_write(path) as file:
            file.write(content)

    @classmethod
    def load(cls, path: Path) -> "Record":
        """Read a file, or the one in the folder of a run."""
        path = path / RESULT if os.path.isdir(path) else path
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Give a file from Result.save, or the "
                "folder of a run. One that was killed needs sample(..., resume=True) first."
            ) from error
        damaged = "is damaged, or is no result of mcmc.sample. Restore it from a copy."
        header, arrays = unpack(content, path, FORMAT_VERSION, _HEADER, damaged)
        layout, sets = Layout(**header["layout"]), header["data_sets"]
        zero: Any = 0
        data = zero if sets is None else dict.fromkeys(sets, zero)
        names, structure = named_leaves({"draws": Draw(layout.skeleton(), {}, zero), "data": data})
        tree = jax.tree.unflatten(structure, [arrays.pop(name) for name in names])
        counts = {name.removeprefix("statistics."): array for name, array in arrays.items()}
        plain = header["statistics"] | {"move_names": tuple(header["statistics"]["move_names"])}
        correction = header["correction"] and Correction(**header["correction"])
        statistics = RunStatistics(**(plain | counts))
        return cls(layout, tree["data"], tree["draws"], statistics, header["seed"], correction)
