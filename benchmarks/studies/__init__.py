"""The paper's studies: `python -m benchmarks.studies`."""
