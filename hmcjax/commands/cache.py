"""Compiled code, kept on disk so that the next command need not compile it again."""

import os
import re
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def own_folder() -> Path:
    return user_cache_path("hmcjax", appauthor=False) / "compiled"


def set_up(wanted: bool) -> None:
    import jax  # not before `cli.script` has paused the garbage collector

    if not wanted or os.environ.get("HMCJAX_NO_CACHE", "0") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = own_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
        except (OSError, RuntimeError):  # the second for a user with no home
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def absorbs(warning: str) -> bool:
    """Whether this is JAX failing to use the cache, which costs only a compilation.

    JAX never replaces an entry that a kill has cut short, so those of that function are removed.
    """
    if not (trouble := _TROUBLE.match(warning)):
        return False
    import jax

    with suppress(OSError, RuntimeError):
        is_own = jax.config.values["jax_compilation_cache_dir"] == str(own_folder())
        if is_own and trouble[1] == "reading":
            for entry in own_folder().glob(f"{trouble[2]}-*"):
                entry.unlink()
    return True
