import io

import h5py
import numpy as np
import pytest
import xarray as xr

from hmcjax.store.hdf5 import Group, as_netcdf

ATTRS = {"seed": 3, "words": "τ in µs"}
GROUPS = {
    "numbered": Group(
        {
            "k": (("chain", "draw"), np.arange(6, dtype=np.int32).reshape(2, 3)),
            "packed": (("chain", "draw", "slot"), np.resize([1.5, np.nan], (2, 3, 400))),
        },
        ATTRS,
        numbered=True,
    ),
    "no_draws": Group({"fit": (("chain", "draw"), np.zeros((2, 0)))}, numbered=True),
    "bare": Group(
        {
            "betas": (("rung",), np.ones(1, np.float32)),
            "swaps": (("gap",), np.zeros(0, np.int64)),
            "moves": (("move", "rung"), np.ones((4, 1), np.int32)),
        }
    ),
    "empty": Group({}),
}


def by_xarray():
    def dataset(group):
        data = xr.Dataset(group.variables, attrs=group.attrs)
        return data.assign_coords(
            {a: np.arange(n) for a, n in data.sizes.items() if group.numbered}
        )

    tree, buffer = xr.DataTree.from_dict({n: dataset(g) for n, g in GROUPS.items()}), io.BytesIO()
    tree.attrs = ATTRS
    packed = {"zlib": True, "complevel": 1, "shuffle": True}
    tree.to_netcdf(buffer, engine="h5netcdf", encoding={"/numbered": {"packed": packed}})
    return buffer.getvalue()


def layout(content):
    found = {}

    def add(name, item):
        if isinstance(item, h5py.Dataset):
            scales = [[scale.name for scale in axis.values()] for axis in item.dims]
            # Older releases of h5netcdf write a scalar where newer ones write one element.
            fill = repr(np.ravel(item.attrs.get("_FillValue")))
            found[name] = item.dtype, item.maxshape, item.compression, item.shuffle, scales, fill

    with h5py.File(io.BytesIO(content)) as file:
        file.visititems(add)
    return found


def test_the_file_is_the_one_that_xarray_writes():
    files = as_netcdf(GROUPS, ATTRS), by_xarray()
    own, theirs = (xr.open_datatree(io.BytesIO(f), engine="h5netcdf") for f in files)
    with own, theirs:
        xr.testing.assert_identical(own, theirs)
    assert layout(files[0]) == layout(files[1])


def test_an_axis_has_one_length():
    group = Group({"a": (("row",), np.ones(2)), "b": (("row",), np.ones(3))})
    with pytest.raises(ValueError, match="b has 3 along row"):
        as_netcdf({"table": group}, {})
