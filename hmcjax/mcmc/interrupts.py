"""Ctrl-C that is not lost, and that breaks nothing half done."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _in_main_thread() -> bool:
    """Only that thread gets signals."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise, as the block ends, a Ctrl-C that Python had to drop within it.

    One that comes during a garbage collection is raised in JAX's collection callback, where
    Python can only print it and go on.
    """
    if not _in_main_thread():
        yield
        return
    report, dropped = sys.unraisablehook, False

    def notice(unraisable: "sys.UnraisableHookArgs") -> None:
        nonlocal dropped
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            dropped = True
        else:
            report(unraisable)

    try:
        sys.unraisablehook = notice
        yield
    finally:
        sys.unraisablehook = report
    if dropped:
        raise KeyboardInterrupt


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold a Ctrl-C back until the block ends. A second one acts at once.

    Python raises KeyboardInterrupt between any two instructions, and libraries are not written for
    that. `zipfile`, caught while it writes a checkpoint, raises ValueError in its place.
    """
    if not _in_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def hold(*_: object) -> None:
        nonlocal pressed
        if pressed:
            raise KeyboardInterrupt
        pressed = True

    try:
        signal.signal(signal.SIGINT, hold)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
