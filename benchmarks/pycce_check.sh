#!/bin/sh
# Compare the forward model with PyCCE. PyCCE needs an older NumPy, SciPy and pandas, so it
# gets an environment of its own, which needs Python 3.11.
#
#   PYTHON       a Python that has hmcjax (default: python)
#   PYCCE_BASE   the Python to build PyCCE's environment from (default: python3.11)
#   PYCCE_VENV   where to keep that environment (default: benchmarks/results/pycce-venv)
set -eu
here=$(dirname "$0")
venv=${PYCCE_VENV:-$here/results/pycce-venv}
if ! "$venv/bin/python" -c "import pycce" 2>/dev/null; then
    "${PYCCE_BASE:-python3.11}" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet "pycce==1.1.1" "numpy<2" "scipy<1.12" "pandas<2.2"
fi
exchange=$(mktemp -d)
trap 'rm -r "$exchange"' EXIT
"$venv/bin/python" -W ignore "$here/pycce_check.py" export "$exchange/pycce.npz"
"${PYTHON:-python}" "$here/pycce_check.py" compare "$exchange/pycce.npz"
