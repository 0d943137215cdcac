"""HDF5, netCDF and MATLAB files, through h5py and SciPy.

Their compiled parsers can crash, hang or fill the memory on a damaged file, so `read_isolated`
runs them in a process of its own, with a cap on both time and memory.
"""

import io
import json
import math
import os
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.table import MAX_BYTES, check_bytes
from hmcjax.readers.tree import MAX_DEPTH, Arrays, join

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_MOST_CPU_SECONDS = 20
_MOST_SECONDS = 120
_MOST_MEMORY = 8 * MAX_BYTES
_BOOKKEEPING = ("MATLAB_", "DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME", "H5PATH", "_")
# An empty stand-in for the package spares the child the import of JAX.
_CHILD = """import sys, types
sys.modules["hmcjax"] = package = types.ModuleType("hmcjax")
package.__path__ = [sys.argv[1]]
from hmcjax.readers.binary import serve
serve()"""


def kind_of(content: bytes) -> str | None:
    """Which of the formats these bytes start as, if any."""
    # A header of the user's, such as that of MATLAB's v7.3, may come before the mark.
    if any(content.startswith(_HDF5_MARK, at) for at in (0, *(2**n for n in range(9, 21)))):
        return "HDF5"
    if content.startswith((b"CDF\x01", b"CDF\x02")):
        return "netCDF"
    if content.startswith(b"MATLAB") and b"MAT-file" in content[:30]:
        return "MATLAB"
    for order in "<>" if len(content) > 20 else "":  # version 4 has no mark
        code, _, _, is_complex, length = struct.unpack(f"{order}5I", content[:20])
        if code % 1000 < 53 and code < 2000 and is_complex < 2 and 1 < length < 65:
            return "MATLAB"
    return None


def _attribute(node: Any, name: str) -> Any:
    value = node.attrs.get(name)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _unscaled(values: np.ndarray, node: Any) -> np.ndarray:
    """netCDF marks gaps by a value, and may pack numbers with a scale and an offset."""
    if values.dtype.kind not in "fiu":
        return values
    for name in ("_FillValue", "missing_value"):
        if name in node.attrs:
            values = np.where(np.isin(values, node.attrs[name]), np.nan, values)
    scale, offset = node.attrs.get("scale_factor", 1), node.attrs.get("add_offset", 0)
    return values.astype(np.float64) * np.ravel(scale)[0] + np.ravel(offset)[0]


class _Hdf5:
    """A walk that never leaves the file: it follows no external link, storage or source."""

    def __init__(self, arrays: Arrays, file: Any) -> None:
        self.arrays, self.file = arrays, file

    def _is_stored_here(self, dataset: Any) -> bool:
        chunk_bytes = math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize
        check_bytes(self.arrays.name, chunk_bytes, " when unpacked")
        return dataset.shape is not None and not (dataset.external or dataset.is_virtual)

    def _children(self, group: Any) -> dict[str, Any]:
        import h5py

        names = (name for name in group if name not in ("#refs#", "#subsystem#"))
        links = ((name, group.get(name, getlink=True)) for name in names)
        return {name: group[name] for name, link in links if isinstance(link, h5py.HardLink)}

    def matlab_value(self, node: Any, depth: int = 0) -> Any:
        """A v7.3 variable as dicts, lists, arrays and strings. MATLAB stores them transposed."""
        import h5py

        kind = _attribute(node, "MATLAB_class")
        if depth > MAX_DEPTH or {"MATLAB_object_decode", "MATLAB_sparse"} & {*node.attrs}:
            return None
        if isinstance(node, h5py.Group):
            members = self._children(node)
            values = {name: self.matlab_value(item, depth + 1) for name, item in members.items()}
            # Each field of an array of structs is a list that has no class of its own.
            lists = [name for name in values if isinstance(values[name], list)]
            if values and sum("MATLAB_class" not in members[n].attrs for n in lists) == len(values):
                rows = zip(*values.values(), strict=True)
                return [dict(zip(values, row, strict=True)) for row in rows]
            return values
        if "MATLAB_empty" in node.attrs or not self._is_stored_here(node):
            return None
        if not self.arrays.reserve("", node.shape, node.dtype.itemsize):
            return np.broadcast_to(0.0, node.shape[::-1])
        array = np.asarray(node[()]).T
        if h5py.check_dtype(ref=node.dtype):
            return [self.matlab_value(self.file[ref], depth + 1) for ref in array.flat]
        if kind == "char":
            lines = np.atleast_2d(array).astype("<u2")
            texts = [line.tobytes().decode("utf-16-le", "replace").strip() for line in lines]
            return texts if len(texts) > 1 else texts[0]
        return None if array.dtype.names else array

    def add(self, key: str, node: Any, parents: tuple[Any, ...] = ()) -> None:
        """Add a group or a dataset. Its attributes count as its children."""
        import h5py

        if str(_attribute(node, "NAME")).startswith("This is a netCDF dimension but not"):
            return
        for name in node.attrs:
            if not name.startswith(_BOOKKEEPING):
                with suppress(OSError, TypeError):  # of a type that NumPy lacks
                    self.arrays.add(join(key, name), node.attrs[name])
        if isinstance(node, h5py.Group) and node not in parents:
            if len(parents) > MAX_DEPTH:
                self.arrays.reserve(key, (), 0)
            for name, child in self._children(node).items():
                self.add(join(key, name), child, (*parents, node))
        elif isinstance(node, h5py.Dataset):
            self._add_dataset(key, node)

    def _add_dataset(self, key: str, node: Any) -> None:
        if not self._is_stored_here(node):
            self.arrays.shapes[key] = node.shape or ()
        elif self.arrays.reserve(key, node.shape, node.dtype.itemsize):
            values = np.asarray(node[()])
            if values.dtype.names or values.dtype.kind == "O":
                del self.arrays.shapes[key]
                self.arrays.add(key, values)
            else:
                dims = [d.label or (d[0].name.split("/")[-1] if len(d) else "") for d in node.dims]
                own = [key.split("/")[-1]] if node.is_scale else dims
                self.arrays.keep(key, _unscaled(values, node), own)


def _read_hdf5(arrays: Arrays, content: bytes) -> None:
    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        if content.startswith(b"MATLAB"):
            arrays.add("", _Hdf5(Arrays(arrays.name), file).matlab_value(file))
        else:
            _Hdf5(arrays, file).add("", file)


def _read_netcdf(arrays: Arrays, content: bytes) -> None:
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content), maskandscale=True) as file:
        arrays.add("", file._attributes)
        for name, variable in file.variables.items():
            key, dims = join("", name), variable.dimensions
            arrays.add(key, {k: v for k, v in variable._attributes.items() if k[:1] != "_"})
            values = variable.data
            if values.dtype.kind == "S" and dims:  # a text is a last dimension of characters
                texts = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
                arrays.add(key, texts[..., 0], dims[:-1])
            else:
                arrays.add(key, variable[:] if dims else values, dims)


def _read_matlab(arrays: Arrays, content: bytes) -> None:
    from scipy.io import loadmat, matlab

    def plain(value: Any) -> Any:
        if isinstance(value, matlab.mat_struct):
            value = vars(value)
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if not key.startswith("_")}
        if type(value) is np.ndarray and value.dtype.kind == "O":
            return [plain(item) for item in value.flat]
        # Strings in double quotes, tables and sparse matrices are objects that only MATLAB reads.
        return value if type(value) is np.ndarray or np.isscalar(value) else None

    arrays.add("", plain(loadmat(io.BytesIO(content), squeeze_me=True, struct_as_record=False)))


def read_here(name: str, content: bytes) -> Arrays:
    """The arrays in a file that `kind_of` knows, read in this process."""
    kind, arrays = kind_of(content), Arrays(name)
    readers = {"HDF5": _read_hdf5, "netCDF": _read_netcdf, "MATLAB": _read_matlab}
    try:
        readers[str(kind)](arrays, content)
    except (InputError, ImportError):
        raise
    except MemoryError:
        check_bytes(name, MAX_BYTES + 1, " when unpacked")
    except Exception as error:  # these parsers raise errors of many types
        raise _damaged(name, content, str(error)[:200]) from None
    return arrays


def _damaged(name: str, content: bytes, cause: str) -> InputError:
    return InputError(
        f"{name} is a damaged {kind_of(content)} file ({cause}). Save or copy it again."
    )


def _cap_this_process() -> None:
    """Windows has neither cap and macOS none on memory. The limits on size hold there too."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (_MOST_CPU_SECONDS,) * 2)
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + _MOST_MEMORY,) * 2)


def serve() -> None:
    """The child's side: a name and a file come in, and a line of JSON and raw floats go out."""
    name, content = json.loads(sys.stdin.buffer.readline()), sys.stdin.buffer.read()
    __import__("h5py" if kind_of(content) == "HDF5" else "scipy.io")  # before the cap
    _cap_this_process()
    numbers = []
    try:
        arrays = read_here(name, content)
        texts = {k: v.tolist() for k, v in arrays.values.items() if v.dtype.kind == "O"}
        numeric = {k: v for k, v in arrays.values.items() if v.dtype.kind == "f"}
        numbers = [values.ravel() for values in numeric.values()]
        index = {"shapes": arrays.shapes, "dims": arrays.dims, "texts": texts, "keys": [*numeric]}
    except InputError as error:
        index = {"error": str(error)}  # type: ignore[dict-item]
    sys.stdout.buffer.write(json.dumps(index).encode() + b"\n")
    sys.stdout.buffer.writelines(values.tobytes() for values in numbers)


def read_isolated(name: str, content: bytes) -> Arrays:
    """`read_here` in a child process, whose crash becomes an `InputError`."""
    command = [sys.executable, "-P", "-W", "ignore", "-c", _CHILD, str(Path(__file__).parents[1])]
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            command,
            input=json.dumps(name).encode() + b"\n" + content,
            capture_output=True,
            env=os.environ | settings,
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise _damaged(name, content, "reading it does not end") from None
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise _damaged(name, content, last_words[:200] or "its reader had to be stopped")
    first_line, _, data = child.stdout.partition(b"\n")
    index = json.loads(first_line)
    if "error" in index:
        raise InputError(index["error"])
    shapes = {key: tuple(shape) for key, shape in index["shapes"].items()}
    ends = np.cumsum([math.prod(shapes[key]) for key in index["keys"]], dtype=int)
    values = dict(zip(index["keys"], np.split(np.frombuffer(data).copy(), ends), strict=False))
    values |= {key: np.array(texts, object) for key, texts in index["texts"].items()}
    ordered = {key: values[key].reshape(shape) for key, shape in shapes.items() if key in values}
    return Arrays(name, shapes, ordered, {key: tuple(d) for key, d in index["dims"].items()})
