"""Run a notebook's install cell with jax loaded, as in a kernel: `python install_cell.py NOTEBOOK`.

It fails if the cell does not install hmcjax, or changes jax or NumPy.
"""

import json
import os
import sys
import tempfile
from importlib import import_module, metadata
from pathlib import Path

KEPT = ("jax", "jaxlib", "numpy")

cells = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))["cells"]
cell = next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
loaded = {name: import_module(name).__version__ for name in KEPT}
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    exec(cell, {})
    installed = {name: metadata.version(name) for name in KEPT}
    if installed != loaded:
        sys.exit(f"The cell replaced {loaded} with {installed}.")
    print("hmcjax", import_module("hmcjax").__version__, "beside", installed)
