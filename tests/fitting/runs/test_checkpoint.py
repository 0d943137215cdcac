import io
from pathlib import Path

import jax
import numpy as np
import pytest

from hmcjax import InputError
from hmcjax.mcmc.chunk import Draw, Walkers
from hmcjax.mcmc.run import Length, Progress
from hmcjax.mcmc.schedule import Counts, Tuning
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.tempering import Exchange, Standing
from hmcjax.store import checkpoint
from hmcjax.store.checkpoint import Checkpoint

VERSION_1 = Path(__file__).parent / "data" / "checkpoint-1.npz"


def numbered(draws, first=0, slots=2):
    """A run's state, in which no two arrays hold the same numbers."""
    starts = iter(range(first, first + 10_000, 100))

    def array(*shape, dtype=np.int32):
        return (next(starts) + np.arange(np.prod(shape))).reshape(1, *shape).astype(dtype)

    def point(count):
        held = Slots({"site": array(1, count, slots)}, array(1, count, slots), array(1, count))
        return Point(held, {"noise": array(1, count, 1, dtype=np.float32)})

    standing = Standing(array(1, 2), array(1, 2), array(1, 2), array(1))
    swaps = Exchange(array(1, 1), array(1, 1), array(1, 1, dtype=float), array(1))
    extras = {"rms_residual": array(1, draws, 1, dtype=np.float32)}
    return Progress(
        Walkers(point(2), standing, array(1, 2, dtype=np.uint32)),
        Tuning(array(2, dtype=float), array(1, 2, dtype=float)),
        Counts(array(1, 1, 3, 2, dtype=np.int64), swaps, array(1)),
        np.array([first + 7]),
        draws,
        first + 1.5,
        (Draw(point(draws), extras, array(1, draws, 2, dtype=np.float32)),),
    )


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_opens(version):
    file = VERSION_1.with_name(f"checkpoint-{version}.npz")
    saved = Checkpoint.decode(file.read_bytes(), file)
    assert (saved.record, saved.length) == ({"seed": 4}, Length(1, 2, 5, 3))
    restored = saved.progress(like=numbered(0, first=50))
    jax.tree.map(lambda *x: np.testing.assert_array_equal(*x, strict=True), restored, numbered(3))


def test_a_checkpoint_of_another_sampler_is_refused():
    with pytest.raises(InputError, match="another sampler"):
        Checkpoint.decode(VERSION_1.read_bytes(), VERSION_1).progress(like=numbered(0, slots=3))


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", checkpoint.FORMAT_VERSION + 1)
        content = Checkpoint.of(numbered(3), Length(1, 2, 5), {}).encode()
    with pytest.raises(InputError, match="Upgrade"):
        Checkpoint.decode(content, Path("state.npz"))


def test_pickled_arrays_are_refused():
    buffer = io.BytesIO()
    with np.load(VERSION_1) as archive:
        np.savez(buffer, **{**archive, "done": np.array(3, dtype=object)})
    with pytest.raises(InputError, match="damaged"):
        Checkpoint.decode(buffer.getvalue(), Path("state.npz"))
