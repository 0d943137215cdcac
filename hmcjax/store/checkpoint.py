"""The checkpoint of a spin fit. docs/runs.md describes it: change both, and the version."""

from hmcjax.mcmc import engine

FORMAT_VERSION = 1
START_AGAIN = "start again in another folder or with --overwrite (overwrite=True in Python)"


class Checkpoint(engine.Checkpoint):
    """The sampler's checkpoint, with the version of a spin fit's record and its remedy."""

    start_again = START_AGAIN

    @classmethod
    def format_version(cls) -> int:
        """The version that is written, and the newest that can be read."""
        return FORMAT_VERSION
