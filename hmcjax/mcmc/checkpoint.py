"""The state of a run as one file: a NumPy archive with a JSON header, and no pickles."""

import io
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import numpy as np

from hmcjax.errors import InputError
from hmcjax.mcmc.run import Length, Progress

FORMAT_VERSION = 1
_DRAW_AXIS = 2


def pack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """An archive of `arrays`, and of a `header` of plain values that has a `format_version`."""
    text = json.dumps({**header, "arrays": sorted(arrays)}).encode()
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text, np.uint8), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(
    content: bytes, path: Path, newest: int, fields: tuple[str, ...], damaged: str
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header's `fields` and the arrays of an archive, of a version up to `newest`.

    If it cannot be read, the error is `path` followed by the words `damaged`.
    """
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if broken := archive.zip.testzip():
                raise ValueError(f"{broken} does not match its checksum")
            header = json.loads(archive["header"].tobytes())
            if (version := header["format_version"]) <= newest:
                arrays = {name: archive[name] for name in header["arrays"]}
                return {name: header[name] for name in fields}, arrays
    except MemoryError:
        raise
    except Exception as error:  # a broken archive raises almost any type
        raise InputError(f"{path} {damaged}") from error
    raise InputError(
        f"{path} has format version {version}, but this hmcjax reads up to {newest}. "
        "Upgrade hmcjax to open it."
    )


def named_leaves(tree: Any) -> tuple[dict[str, Any], Any]:
    """The leaves by their dotted paths, and the structure that puts them back together."""
    leaves, structure = jax.tree.flatten_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    return named, structure


def _named(progress: Progress) -> tuple[dict[str, Any], Any]:
    """The leaves by name, with the history in one piece, and how to put them back together."""
    history = jax.tree.map(lambda *x: np.concatenate(x, _DRAW_AXIS), *progress.history)
    return named_leaves(progress._replace(history=history))


def _layout(arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    def fixed(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        grows = name.startswith("history.")
        return shape[:_DRAW_AXIS] + shape[_DRAW_AXIS + 1 :] if grows else shape

    return {name: fixed(name, np.shape(array)) for name, array in arrays.items()}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A run between two chunks. `record` holds plain values that say which run this is."""

    record: dict[str, Any]
    length: Length
    arrays: dict[str, np.ndarray]
    start_again: ClassVar[str] = "start again in another folder or with overwrite=True"

    @classmethod
    def format_version(cls) -> int:
        """The version that is written, and the newest that can be read."""
        return FORMAT_VERSION

    @classmethod
    def of(cls, progress: Progress, length: Length, record: dict[str, Any]) -> Self:
        """The checkpoint of a run that has come as far as `progress`."""
        return cls(record, length, _named(progress)[0])

    @property
    def done(self) -> int:
        """Draws so far, warm-up included."""
        return int(self.arrays["done"])

    def progress(self, like: Progress) -> Progress:
        """The saved state, in the structure of a run that has just been set up."""
        expected, structure = _named(like)
        if _layout(expected) != _layout(self.arrays):
            raise InputError(
                "The checkpoint is from a version of hmcjax with another sampler. Resume with "
                f"that version, or {self.start_again}."
            )
        saved = jax.tree.unflatten(structure, [self.arrays[name] for name in expected])
        return saved._replace(
            done=self.done, seconds=float(saved.seconds), history=(saved.history,)
        )

    def encode(self) -> bytes:
        """The content of the file."""
        length = {name: int(value) for name, value in asdict(self.length).items()}
        header = {"format_version": self.format_version(), "length": length, "record": self.record}
        return pack(header, self.arrays)

    @classmethod
    def decode(cls, content: bytes, path: Path) -> Self:
        """The checkpoint in `content`. `path` names its file in errors."""
        damaged = f"is damaged, or is no checkpoint. Restore it from a copy, or {cls.start_again}."
        header, arrays = unpack(content, path, cls.format_version(), ("record", "length"), damaged)
        return cls(header["record"], Length(**header["length"]), arrays)
