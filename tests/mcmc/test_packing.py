"""A packed tree comes back as it was."""

import jax
import numpy as np

from hmcjax.mcmc.packing import Packed

RNG = np.random.default_rng(0)
STACKED = {
    "floats": (RNG.normal(size=(4, 3)).astype("f4"), RNG.normal(size=(4, 3, 2, 5)).astype("f4")),
    "whole": RNG.integers(2**31 - 1, size=(4, 3, 7), dtype="i4"),
    "flags": RNG.random((4, 3, 2)) < 0.5,
    "empty": np.zeros((4, 3, 0), "f4"),
    "absent": None,
}


def test_a_stack_of_packed_trees_unpacks_to_the_stacked_tree():
    packed = jax.device_get(jax.lax.map(Packed.of, STACKED))
    assert len(jax.tree.leaves(packed)) == 3
    jax.tree.map(
        lambda *both: np.testing.assert_array_equal(*both, strict=True), packed.unpacked(), STACKED
    )
