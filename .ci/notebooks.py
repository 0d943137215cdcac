"""Execute notebooks, each in an empty folder: `python .ci/notebooks.py OUT NOTEBOOK...`.

The executed copies are written to the folder OUT.
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

out = Path(sys.argv[1])
out.mkdir(parents=True, exist_ok=True)
for path in map(Path, sys.argv[2:]):
    print(path, flush=True)
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600).execute(cwd=folder)
    nbformat.write(notebook, out / path.name)
