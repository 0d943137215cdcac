"""The state of a run as one file. docs/runs.md describes it: change both, and the version."""

import io
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.run import Length, Progress

FORMAT_VERSION = 1
START_AGAIN = "start again in another folder or with --overwrite (overwrite=True in Python)"
_DRAW_AXIS = 2


def _named(progress: Progress) -> tuple[dict[str, Any], Any]:
    """The leaves by name, with the history in one piece, and how to put them back together."""
    history = jax.tree.map(lambda *x: np.concatenate(x, _DRAW_AXIS), *progress.history)
    leaves, structure = jax.tree.flatten_with_path(progress._replace(history=history))
    named = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    return named, structure


def _layout(arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    def fixed(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        grows = name.startswith("history.")
        return shape[:_DRAW_AXIS] + shape[_DRAW_AXIS + 1 :] if grows else shape

    return {name: fixed(name, np.shape(array)) for name, array in arrays.items()}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`record` holds plain values that say which run this is."""

    record: dict[str, Any]
    length: Length
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(cls, progress: Progress, length: Length, record: dict[str, Any]) -> "Checkpoint":
        return cls(record, length, _named(progress)[0])

    @property
    def done(self) -> int:
        return int(self.arrays["done"])

    def progress(self, like: Progress) -> Progress:
        """The saved state, in the structure of a run that has just been set up."""
        expected, structure = _named(like)
        if _layout(expected) != _layout(self.arrays):
            raise InputError(
                "The checkpoint is from a version of hmcjax with another sampler. Resume with "
                f"that version, or {START_AGAIN}."
            )
        saved = jax.tree.unflatten(structure, [self.arrays[name] for name in expected])
        return saved._replace(
            done=self.done, seconds=float(saved.seconds), history=(saved.history,)
        )

    def encode(self) -> bytes:
        length = {name: int(value) for name, value in asdict(self.length).items()}
        header = {"format_version": FORMAT_VERSION, "length": length, "record": self.record}
        header["arrays"] = sorted(self.arrays)
        buffer, text = io.BytesIO(), np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(buffer, header=text, **self.arrays)  # type: ignore[arg-type]
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes, path: Path) -> "Checkpoint":
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                if damaged := archive.zip.testzip():
                    raise ValueError(f"{damaged} does not match its checksum")
                header = json.loads(archive["header"].tobytes())
                if (version := header["format_version"]) <= FORMAT_VERSION:
                    arrays = {name: archive[name] for name in header["arrays"]}
                    return cls(header["record"], Length(**header["length"]), arrays)
        except MemoryError:
            raise
        except Exception as error:  # a broken archive raises almost any type
            raise InputError(
                f"{path} is damaged, or is no checkpoint. Restore it from a copy, or {START_AGAIN}."
            ) from error
        raise InputError(
            f"{path} has format version {version}, but this hmcjax reads up to {FORMAT_VERSION}. "
            "Upgrade hmcjax to resume it."
        )
