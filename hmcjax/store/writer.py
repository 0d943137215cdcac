"""One writer to a folder: one process at a time, and the first host of several."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from hmcjax.errors import InputError
from hmcjax.mcmc import engine
from hmcjax.store.runs import require_free

LOCK = engine.LOCK


def is_first_host() -> bool:
    engine.devices()  # they must be chosen before anything else starts JAX
    return jax.process_index() == 0


def from_first_host(action: Callable[[], bytes]) -> bytes:
    """Run `action` on the first host alone. Every host gets its result, or its refusal."""
    first = is_first_host()
    if jax.process_count() == 1:
        return action()
    refused, content = False, b""
    try:
        content = action() if first else b""
    except InputError as error:
        refused, content = True, str(error).encode(errors="backslashreplace")
    refused, size = multihost_utils.broadcast_one_to_all(np.array([refused, len(content)]))
    words = np.frombuffer(content.ljust(size + 4 - size % 4), np.uint32)
    content = np.asarray(multihost_utils.broadcast_one_to_all(words)).tobytes()[:size]
    if refused:
        raise InputError(content.decode())
    return content


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`, which is made if need be. The lock ends with the process, however it ends."""
    require_free(folder, overwrite=True)
    with engine.locked(folder):
        yield
