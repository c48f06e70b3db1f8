import jax
import numpy as np
import pytest

from isindy_jax._compile import executables
from isindy_jax._compile.stages import choose, compiled_in_stages, rarely, repeat, stage


@stage(optimised_from=0)
def look(n, steps):
    return n, steps, n > 1, n % 2 == 0


@stage(optimised_from=0)
def halve(n, steps):
    return n // 2, steps + 1


@stage(optimised_from=0)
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


@stage(optimised_from=0)
def negate(n):
    return -n


def test_a_rare_stage_compiles_only_when_it_is_reached(compilations):
    def driver(n, flag):
        return rarely(flag, negate, n)

    n, flags = np.array(3), np.array([False, True])
    run = compiled_in_stages(driver, n, np.array(False))
    assert run(n, np.array(False)) == 3
    assert "jit(negate)" not in compilations
    assert run(n, np.array(True)) == -3
    assert "jit(negate)" in compilations
    assert jax.vmap(driver, (None, 0))(n, flags).tolist() == [3, -3]


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        (lambda n: halve(n + 1, n), "outside its stages"),
        (lambda n: choose(n, lambda: halve(n, n), lambda: look(n, n)), "changes the shapes"),
    ],
)
def test_a_driver_that_a_script_would_get_wrong_is_refused(driver, message):
    with pytest.raises(TypeError, match=message):
        compiled_in_stages(driver, np.array(1))


def test_a_stage_that_does_not_load_is_compiled(new_process, monkeypatch):
    start, zero = np.array(6), np.array(0)
    compiled_in_stages(collatz, start, zero)
    new_process()
    monkeypatch.setattr(executables, "_load", None)
    assert compiled_in_stages(collatz, start, zero)(start, zero) == 8


def test_a_driver_is_not_staged_under_a_transform():
    found = []
    jax.eval_shape(lambda: found.append(compiled_in_stages(collatz, np.array(6), np.array(0))))
    assert found == [None]
