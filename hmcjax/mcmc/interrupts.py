"""Ctrl-C that is not lost."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise, as the block ends, a Ctrl-C that Python had to drop within it.

    One that comes during a garbage collection is raised in JAX's collection callback, where
    Python can only print it and go on.
    """
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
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
