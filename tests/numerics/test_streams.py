import jax
import jax.extend.random
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jdtfl.numerics import streams


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_cipher_is_jaxs_threefry(words):
    words = np.array(words, np.uint32)
    expected = jax.extend.random.threefry_2x32(words[:2], words[2:])
    np.testing.assert_array_equal(streams.threefry(tuple(words[:2]), *words[2:]), expected)


def test_trial_keys_carry_past_32_bits():
    def key(first, offset=0):
        return jax.random.key_data(
            streams.trial_key(streams.words_of(1), streams.words_of(first), offset)
        ).tolist()

    assert key(2**32 - 2, 5) == key(2**32 + 3) != key(3)
