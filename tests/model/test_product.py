import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hmcjax.model.product import decode, encode

factors = st.lists(st.floats(-1, 1) | st.sampled_from([0.0, 1.0, -1.0]), max_size=32).map(np.array)
decoded = jax.jit(decode)


def total(factor):
    return encode(1.0 - factor).sum(dtype=np.int32)


@given(factors)
def test_a_sum_of_codes_is_the_product(factor):
    np.testing.assert_allclose(decoded(total(factor)), factor.prod(), rtol=3e-5, atol=1.1e-6)


@given(factors, factors)
def test_spins_come_out_exactly_even_where_their_factor_is_zero(kept, removed):
    assert total(np.append(removed, kept)) - total(removed) == total(kept)


@given(factors)
def test_the_device_gives_the_codes_of_the_host(factor):
    depth = np.resize(1 - factor, 32).astype(np.float32)
    on_device = decoded(jax.jit(encode)(depth))
    np.testing.assert_allclose(on_device, decoded(encode(depth.astype(float))), rtol=1e-5)


def test_no_spin_has_the_code_zero():
    assert encode(np.zeros(1)) == 0 and decoded(np.int32(0)) == 1
