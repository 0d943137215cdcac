"""Files that appear whole or not at all, and folders that have one writer."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from hmcjax.errors import InputError

LOCK = ".lock"
# What Lustre, and NFS without a lock daemon, answer to flock.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_FULL = "the disk is full. Free some space, or choose a folder on another disk"
_DENIED = "permission is denied. Choose a folder that you may write to"
_IN_THE_WAY = "a file stands where a folder is needed. Choose another folder"
_CAUSES = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.EFBIG: "the file is larger than this disk allows. Choose a folder on another disk",
    errno.EACCES: _DENIED,
    errno.EPERM: _DENIED,
    errno.EROFS: _DENIED,
    errno.EEXIST: _IN_THE_WAY,
    errno.ENOTDIR: _IN_THE_WAY,
    errno.EISDIR: "a folder has that name. Move it, or choose another name",
}


def _sync_folder(folder: Path) -> None:
    # Makes the rename survive a power cut. Windows and some network disks cannot do it.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only when the block ends without an error.

    Missing folders are made. A failure of the disk raises `InputError` and leaves `path` as it was.
    """
    target = Path(path)
    prefix = f".{target.name}."
    temporary = target.with_name(f"{prefix}{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, f"{error.strerror or error}. Choose another folder")
        raise InputError(f"Cannot write {target}: {cause}. The file was not changed.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)
    # A writer that was killed could not remove its own temporary file.
    with suppress(OSError):
        for other in target.parent.iterdir():
            if other.name.startswith(prefix) and other.name[len(prefix) + 8 :] == ".partial":
                other.unlink()


def _acquire(lock: Any) -> None:
    """Take the lock, or go without on a disk that has none."""
    try:
        if sys.platform != "win32":
            import fcntl

            # Asked here, since filelock answers ENOSYS with a marker file, which would outlive a
            # killed job and bar its resumption from another node.
            with open(lock.lock_file, "ab") as file, suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`, which is made if need be. The lock ends with the process, however it ends.

    A folder that another process holds raises `InputError`. On a disk that has no locks, nothing
    keeps a second writer out.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK)
    is_new, was_used = not os.path.exists(folder), os.path.exists(folder / LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _acquire(lock)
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
