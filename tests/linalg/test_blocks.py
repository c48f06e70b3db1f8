import jax.numpy as jnp
import numpy as np
import pytest

from isindy_jax._linalg.blocks import Blocks


def test_the_fresh_rows_of_the_blocks_are_every_sample_once():
    for time, longest in [(10, 3), (10, 10), (10, 50), (7, 1), (13, 6), (5, 0)]:
        blocks, samples = Blocks.of(time, longest), jnp.arange(time)
        parts = [np.array(blocks.cut(i, samples))[blocks.fresh(i)] for i in range(blocks.count)]
        assert np.concatenate(parts).tolist() == list(range(time))
        assert blocks.length <= max(longest, 1)


@pytest.mark.parametrize("longest", [4, 11])
def test_joined_blocks_are_the_whole_along_any_axis(longest):
    blocks, values = Blocks.of(11, longest), jnp.arange(22.0).reshape(2, 11)

    def part(number):
        block = blocks.cut(number, values, -1)
        return block**2, block.T, None

    squares, turned, nothing = blocks.joined(part, (1, 0, 0))
    np.testing.assert_array_equal(squares, values**2)
    np.testing.assert_array_equal(turned, values.T)
    assert nothing is None
