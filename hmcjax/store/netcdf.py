"""The layout of posterior.nc. The manual describes it: change both, and the version.

Version 2 adds each point's levels and tilt, the sites' tensors and zero-field splitting, and the
draws of splittings and of further factors. A file of version 1 lacks them, and gets their defaults.
"""

import hashlib
import io
import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from hmcjax.analysis.record import SLOT_VARIABLES, FitRecord
from hmcjax.errors import InputError
from hmcjax.mcmc.engine import RunStatistics
from hmcjax.physics.distant import DistantBath
from hmcjax.physics.sites import Isotope, Sites
from hmcjax.physics.trace import Trace
from hmcjax.store.hdf5 import Group, as_netcdf
from hmcjax.version import __version__

FORMAT_VERSION = 2
_RECORDS = ("settings", "notes", "extras", "traces", "sites", "statistics")
_INNER_AXES = {"position_ang": ("xyz",), "tensor_khz": ("xyz", "xyz_2"), "levels": ("level",)}
_STATISTICS_AXES = {
    "betas": ("rung",),
    "swaps_tried": ("gap",),
    "swaps_accepted": ("gap",),
    "round_trips": ("chain",),
    "moves_tried": ("move", "rung"),
    "moves_accepted": ("move", "rung"),
}


def _json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.dumps(value, default=plain)


def _draws(arrays: dict[str, np.ndarray]) -> Group:
    def axes(name: str, rank: int) -> tuple[str, ...]:
        if rank == 3:
            return "chain", "draw", "slot" if name in SLOT_VARIABLES else "trace"
        return "chain", "draw", *(f"{name}_dim_{axis}" for axis in range(rank - 2))

    return Group({name: (axes(name, a.ndim), a) for name, a in arrays.items()}, numbered=True)


def _columns(table: Any, axis: str) -> Group:
    """The array fields of a dataclass."""
    arrays = {f.name: getattr(table, f.name) for f in fields(table)}
    return Group(
        {
            name: ((axis, *_INNER_AXES.get(name, ())), array)
            for name, array in arrays.items()
            if isinstance(array, np.ndarray)
        }
    )


def _groups(posterior: FitRecord) -> dict[str, Group]:
    sites, run = posterior.sites, asdict(posterior.statistics)
    counts = {name: (axes, np.asarray(run.pop(name))) for name, axes in _STATISTICS_AXES.items()}
    groups = {
        "posterior": _draws(posterior.draws),
        "warmup": _draws(posterior.warmup),
        "statistics": Group(counts),
        "sites": _columns(sites, "row"),
        "distant_bath": _columns(sites.distant, "row"),
        **{f"trace_{i}": _columns(trace, "point") for i, trace in enumerate(posterior.traces)},
    }
    attrs: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "inference_library": "hmcjax",
        "inference_library_version": __version__,
        "seed": int(posterior.seed) if abs(posterior.seed) < 2**63 else str(posterior.seed),
        "settings": _json(posterior.settings),
        "notes": _json(posterior.notes),
        "extras": _json(posterior.extras),
        "traces": _json([{"name": t.name, "notes": t.notes} for t in posterior.traces]),
        "sites": _json(
            {
                "name": sites.name,
                "isotopes": [asdict(isotope) for isotope in sites.isotopes],
                "zero_field_mhz": sites.zero_field_mhz,
            }
        ),
        "statistics": _json(run),
    }
    arrays = {name: {n: a for n, (_, a) in g.variables.items()} for name, g in groups.items()}
    attrs["checksum"] = _checksum(arrays, attrs)
    return groups | {"posterior": groups["posterior"]._replace(attrs=attrs)}


def _checksum(arrays: dict[str, dict[str, np.ndarray]], attrs: dict[str, Any]) -> str:
    digest = hashlib.sha256("".join(str(attrs[name]) for name in ("seed", *_RECORDS)).encode())
    for group in sorted(arrays):
        for name in sorted(arrays[group]):
            values = arrays[group][name].astype("<f8", order="C")
            values[np.isnan(values)] = np.nan  # of which there are many bit patterns
            digest.update(f"{group}/{name}{values.shape}".encode())
            digest.update(values.ravel().data)
    return digest.hexdigest()


def encode(posterior: FitRecord) -> bytes:
    """The file's bytes."""
    groups = _groups(posterior)
    attrs = groups["posterior"].attrs
    return as_netcdf(groups, {name: attrs[name] for name in ("format_version", "seed")})


def _posterior(groups: dict[str, Any]) -> FitRecord:
    """From the file's groups, as xarray reads them."""
    attrs = groups["posterior"].attrs
    record = {name: json.loads(attrs[name]) for name in _RECORDS}
    traces = [f"trace_{index}" for index in range(len(record["traces"]))]
    own = ("posterior", "warmup", "statistics", "sites", "distant_bath", *traces)
    arrays: dict[str, dict[str, Any]] = {
        group: {str(name): array.values for name, array in groups[group].items()} for group in own
    }
    if _checksum(arrays, attrs) != attrs["checksum"]:
        raise ValueError("its contents do not match its checksum")
    run = {**record["statistics"], "move_names": tuple(record["statistics"]["move_names"])}
    return FitRecord(
        draws=arrays["posterior"],
        traces=tuple(
            Trace(**arrays[group], **words)
            for group, words in zip(traces, record["traces"], strict=True)
        ),
        sites=Sites(
            **arrays["sites"],
            isotopes=tuple(Isotope(**isotope) for isotope in record["sites"]["isotopes"]),
            distant=DistantBath(**arrays["distant_bath"]),
            name=record["sites"]["name"],
            zero_field_mhz=record["sites"].get("zero_field_mhz", Sites.zero_field_mhz),
        ),
        settings=record["settings"],
        statistics=RunStatistics(**arrays["statistics"], **run),
        warmup=arrays["warmup"],
        seed=int(attrs["seed"]),
        notes=tuple(record["notes"]),
        extras=record["extras"],
    )


def decode(content: bytes, path: Path) -> FitRecord:
    """The record in a file's bytes, of any version up to this one. `path` names it in errors."""
    import xarray as xr

    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = groups["posterior"].attrs.get("format_version") if "posterior" in groups else None
        if version is not None and version <= FORMAT_VERSION:
            return _posterior(groups)
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage with almost any type
        raise InputError(
            f"{path} is damaged, or is no saved run ({error}). Restore it from a copy, or fit "
            "again into another folder."
        ) from error
    if version is None:
        raise InputError(f"{path} was not saved by hmcjax. Give the folder that a fit wrote.")
    raise InputError(
        f"{path} has format version {version}, but this hmcjax reads up to {FORMAT_VERSION}. "
        "Upgrade hmcjax to open it."
    )
