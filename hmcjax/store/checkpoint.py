"""The checkpoint of a spin fit. The manual describes it: change both, and the version."""

from hmcjax.mcmc import engine

FORMAT_VERSION = 2  # adds the record's `notes`, and the sites' tensors to its `identity`
START_AGAIN = "start again in another folder or with --overwrite (overwrite=True in Python)"


class Checkpoint(engine.Checkpoint):
    """The sampler's checkpoint, with the version of a spin fit's record and its remedy."""

    start_again = START_AGAIN

    @classmethod
    def format_version(cls) -> int:
        """The version that is written, and the newest that can be read."""
        return FORMAT_VERSION

    @property
    def is_version_1(self) -> bool:
        """Whether release 0.1 wrote it."""
        return "notes" not in self.record
