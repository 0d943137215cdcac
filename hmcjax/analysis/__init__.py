"""What the draws say: summaries, metrics, diagnostics, plots and the report."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """The public modules need no import of their own."""
    if name not in ("metrics", "reference"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
