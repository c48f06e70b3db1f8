import jax
import numpy as np
import pytest

from isindy_jax._compile.stages import choose, compiled_in_stages, repeat, stage


@stage
def look(n, steps):
    return n, steps, n > 1, n % 2 == 0


@stage
def halve(n, steps):
    return n // 2, steps + 1


@stage
def triple(n, steps):
    return 3 * n + 1, steps + 1


def collatz(n, steps):
    def step(carry):
        n, steps, _, even = carry
        return look(*choose(even, lambda: halve(n, steps), lambda: triple(n, steps)))

    return repeat(lambda carry: carry[2], step, look(n, steps))[1]


def test_python_and_a_trace_run_a_driver_alike(compilations):
    starts, zero = np.array([1, 6, 27]), np.array(0)
    run = compiled_in_stages(collatz, zero, zero)
    assert {"jit(look)", "jit(halve)", "jit(triple)"} <= set(compilations)
    assert [int(run(start, zero)) for start in starts] == [0, 8, 111]
    assert jax.vmap(collatz, (0, None))(starts, zero).tolist() == [0, 8, 111]


def test_a_stage_may_not_be_called_with_other_shapes():
    def driver(n):
        return halve(n, n), halve(np.arange(3), n)

    with pytest.raises(TypeError, match="halve"):
        compiled_in_stages(driver, np.array(1))


def test_a_driver_is_not_staged_under_a_transform():
    found = []
    jax.eval_shape(lambda: found.append(compiled_in_stages(collatz, np.array(6), np.array(0))))
    assert found == [None]
