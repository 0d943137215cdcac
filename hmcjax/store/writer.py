"""One writer to a folder: one process at a time, and the first host of several."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from hmcjax.errors import InputError
from hmcjax.mcmc.devices import devices
from hmcjax.store.runs import require_free

LOCK = ".lock"


def is_first_host() -> bool:
    devices()  # they must be chosen before anything else starts JAX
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
    from filelock import FileLock, Timeout

    require_free(folder, overwrite=True)
    lock = FileLock(folder / LOCK)
    is_new, was_used = not os.path.exists(folder), os.path.exists(folder / LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # some network disks have no locks
            lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield
    except BaseException:
        with suppress(OSError):  # a refusal leaves nothing behind
            if not was_used:
                (folder / LOCK).unlink()
            if is_new:
                folder.rmdir()
        raise
    finally:
        lock.release()
