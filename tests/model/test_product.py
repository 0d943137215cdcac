import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model import toy

from hmcjax import ReferenceSpins
from hmcjax.model.product import CodedProduct, PlainProduct

CODED = CodedProduct(32)
factors = st.lists(st.floats(-1, 1) | st.sampled_from([0.0, 1.0, -1.0]), max_size=32).map(np.array)
decoded, encoded = jax.jit(lambda total: CODED.value(total)), jax.jit(lambda x: CODED.row(x))


def total(factor):
    return CODED.row(1.0 - factor).sum(dtype=np.int32)


@given(factors)
def test_a_sum_of_codes_is_the_product(factor):
    np.testing.assert_allclose(decoded(total(factor)), factor.prod(), rtol=3e-5, atol=1.1e-6)


@given(factors, factors)
def test_spins_come_out_exactly_even_where_their_factor_is_zero(kept, removed):
    assert total(np.append(removed, kept)) - total(removed) == total(kept)


@given(factors)
def test_the_device_gives_the_codes_of_the_host(factor):
    depth = np.resize(1 - factor, 32).astype(np.float32)
    on_host = decoded(CODED.row(depth.astype(float)))
    np.testing.assert_allclose(decoded(encoded(depth)), on_host, rtol=1e-5)


def test_no_spin_has_the_code_zero():
    assert CODED.row(np.zeros(1)) == 0 and decoded(np.int32(0)) == 1


@pytest.mark.parametrize("capacity", [1, 37, 38, 96, 1000])
def test_a_full_bath_with_every_factor_at_zero_does_not_overflow(capacity):
    known = ReferenceSpins([30.0, -20.0], [25.0, 9.0])
    product = toy.problem_of(couplings="table", capacity=capacity, known=known).model.product
    rows = product.row(np.full(capacity + len(known), 1 + 1e-9))
    assert int(product.total(rows)) == rows.sum(dtype=np.int64)
    assert abs(product.value(product.total(rows))) < 1e-17


def test_a_plain_row_divides_out_even_where_its_factor_is_zero():
    product = PlainProduct()
    rows = product.row(np.array([1.0, 0.3, 1.5]))
    assert product.replaced(product.total(rows), rows[0], 1.0) == pytest.approx(0.7 * -0.5)
