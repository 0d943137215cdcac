"""Groups of labelled arrays, written to HDF5 by the conventions of netCDF-4.

xarray writes the same file, but takes five times as long: it reopens each dimension for every
variable.
"""

import io
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import h5py
import numpy as np

_PACKED_FROM = 2000  # values
_PACKED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_BARE_AXIS = "This is a netCDF dimension but not a netCDF variable.{:10}"


class Group(NamedTuple):
    """Numeric arrays by name, each with the names of its axes."""

    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]]
    attrs: Mapping[str, str | int] = {}
    numbered: bool = False  # whether each axis has the coordinates 0, 1, 2, …


def _set_attrs(target: h5py.Group, attrs: Mapping[str, str | int]) -> None:
    for name, value in attrs.items():
        target.attrs[name] = value if isinstance(value, str) else np.array([value], np.int64)


def _dataset(target: h5py.Group, name: str, shape: tuple[int, ...], **options: Any) -> h5py.Dataset:
    if 0 in shape:  # netCDF has no empty dimension but an unlimited one
        options["maxshape"] = tuple(size or None for size in shape)
    return target.create_dataset(name, shape, track_order=True, **options)


def _axis(target: h5py.Group, name: str, size: int, number: int, numbered: bool) -> h5py.Dataset:
    values = {"data": np.arange(size, dtype=np.int64)} if numbered else {"dtype": ">f4"}
    axis = _dataset(target, name, (size,), **values)
    axis.attrs["_Netcdf4Dimid"] = np.int32(number)
    axis.make_scale(name if numbered else _BARE_AXIS.format(size))
    if numbered:
        axis.attrs["_Netcdf4Coordinates"] = np.array([number], np.int32)
    return axis


def _write_group(target: h5py.Group, group: Group, numbers: Iterator[int]) -> None:
    sizes: dict[str, int] = {}
    for name, (axes, array) in group.variables.items():
        for axis, size in zip(axes, array.shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                raise ValueError(f"{name} has {size} along {axis}, but others have {sizes[axis]}.")
    number = {axis: next(numbers) for axis in sizes}
    scales = {a: _axis(target, a, size, number[a], group.numbered) for a, size in sizes.items()}
    for name, (axes, array) in group.variables.items():
        options: dict[str, Any] = dict(_PACKED) if array.size > _PACKED_FROM else {}
        fill = np.array([np.nan], array.dtype) if array.dtype.kind == "f" else None
        variable = _dataset(target, name, array.shape, data=array, fillvalue=fill, **options)
        for index, axis in enumerate(axes):
            h5py.h5ds.attach_scale(variable.id, scales[axis].id, index)
        variable.attrs["_Netcdf4Coordinates"] = np.array([number[a] for a in axes], np.int32)
        if fill is not None:
            variable.attrs["_FillValue"] = fill
    _set_attrs(target, group.attrs)


def as_netcdf(groups: Mapping[str, Group], attrs: Mapping[str, str | int]) -> bytes:
    """The file's bytes. They are made in memory, as HDF5 does not survive a full disk well."""
    buffer, numbers = io.BytesIO(), count()
    with h5py.File(buffer, "w", track_order=True) as file:
        _set_attrs(file, attrs)
        versions = f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}"
        file.attrs["_NCProperties"] = np.bytes_(versions)
        for name, group in groups.items():
            _write_group(file.create_group(name, track_order=True), group, numbers)
    return buffer.getvalue()
