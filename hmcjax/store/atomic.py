"""Files that appear whole or not at all. Spin fits share the sampler's way of writing them."""

from hmcjax.mcmc.engine import atomic_write

__all__ = ["atomic_write"]
