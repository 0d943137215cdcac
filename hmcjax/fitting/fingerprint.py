"""Digests that say whether two fits have the same input. Names and notes do not count.

Input that format version 1 could describe has the digest that it had there, so old records match.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from hmcjax.model.settings import Settings
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Trace


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        # Single precision hides the last bits, in which two machines' lattices may differ.
        values = np.asarray([] if array is None else array, "<f4")
        digest.update(repr(values.shape).encode())
        digest.update(np.where(np.isnan(values), np.nan, values).astype("<f4").tobytes())
    return digest.hexdigest()


def _columns(trace: Trace) -> list[np.ndarray | None]:
    names = ["tau_us", "pulses", "field_gauss", "transition", "signal", "noise"]
    if trace.tilted or (np.abs(trace.levels) != (0, 1)).any():
        names += ["levels", "tilt_deg"]
    return [getattr(trace, name) for name in names]


def of_traces(traces: Sequence[Trace]) -> str:
    """Of the settings, the signal and the error bar of every point."""
    return _digest(column for trace in traces for column in _columns(trace))


def _of_tensors(sites: Sites) -> str | None:
    """Of what only a tilted field feels, if the sites have it."""
    if sites.tensor_khz is None:
        return None
    # An entry that is zero by symmetry holds only rounding errors, of either sign.
    return _digest([np.round(sites.tensor_khz, 6) + 0.0, sites.zero_field_mhz])


def of_sites(sites: Sites) -> str:
    """Of everything in the sites that a fit can depend on."""
    return _of_couplings(sites) + (_of_tensors(sites) or "")


def _of_couplings(sites: Sites) -> str:
    own = ("position_ang", "a_par_khz", "a_perp_khz", "isotope", "error_khz")
    return _digest(
        [
            *(getattr(sites, name) for name in own),
            [(kind.gamma_khz_per_gauss, kind.abundance) for kind in sites.isotopes],
            *(getattr(sites.distant, field.name) for field in fields(sites.distant)),
        ]
    )


def identity(
    traces: Sequence[Trace], sites: Sites, settings: Settings, seed: int
) -> dict[str, Any]:
    """All that fixes the draws of a fit, as plain values."""
    digests = {
        "data": of_traces(traces),
        "sites": _of_couplings(sites),
        "tensors": _of_tensors(sites),
    }
    return {**digests, "seed": int(seed), **settings.as_json()}


def differences(saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """In words, how two identities differ. A setting that one lacks has its default there."""
    defaults, found = Settings().as_json(), []
    wholes = {"data": "other data", "sites": "other sites", "known": "other known spins"}
    wholes["tensors"] = "other hyperfine tensors or zero-field splitting"
    # A run whose sites had no tensors had no tilt, so tensors would not have changed it.
    tensors_count = saved.get("tensors") and saved.get("sites") == given.get("sites")
    for name, now in given.items():
        if name == "tensors" and not tensors_count:
            continue
        before = saved.get(name, defaults.get(name))
        # As text, NaN equals NaN.
        if before != now and json.dumps(before, sort_keys=True) != json.dumps(now, sort_keys=True):
            before, now = ("not given" if value is None else value for value in (before, now))
            found.append(wholes.get(name, f"{name} {before} (now {now})"))
    return found
