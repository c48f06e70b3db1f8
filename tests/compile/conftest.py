import jax
import pytest

from isindy_jax._compile import programs

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: (
        event.endswith("backend_compile_duration") and _COMPILED.append(details.get("fun_name"))
    )
)


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles from now on."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """An empty disk cache in `tmp_path`, and a function that forgets what is in memory."""
    monkeypatch.setenv("ISINDY_CACHE_DIR", str(tmp_path))

    def forget():
        monkeypatch.setattr(programs, "_memory", type(programs._memory)())

    forget()
    return forget
