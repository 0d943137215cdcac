"""Use the time in which XLA compiles, and Python waits, to load what saving a run will need."""

import importlib
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"


def load_meanwhile(report: bool) -> Callable[[], None]:
    """Start loading once JAX has lowered a function, and so has finished its own imports.

    Call the result before using those modules: two threads must not import them at once.
    """
    modules = ["hmcjax.store.netcdf", "hmcjax.store.export", "scipy.spatial"]
    modules += ["scipy.optimize"]
    modules += ["hmcjax.report.page", "hmcjax.report.figures"] if report else []

    def load() -> None:
        with suppress(ImportError):  # raised again, with its context, where the module is used
            while modules:
                importlib.import_module(modules.pop(0))

    loader = threading.Thread(target=load)

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event == _LOWERED and modules and loader.ident is None:
            loader.start()

    def wait() -> None:
        if loader.ident is not None:
            loader.join()
        modules.clear()

    jax.monitoring.register_event_duration_secs_listener(listen)
    return wait
