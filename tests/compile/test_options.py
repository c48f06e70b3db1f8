"""A fit needs none of the features of JAX and XLA that they do not document."""

import subprocess
import sys

import pytest

REMOVALS = {
    "set_xla_metadata": "sys.modules['jax.experimental.xla_metadata'] = None",
    "source information": "import jax.extend.source_info_util as util; del util.user_context",
    "compiler options": """
def refuse(function, *args, compiler_options=None, jit=jax.jit, **options):
    return jit(function, *args, **options, compiler_options=compiler_options and {"gone": 1})
jax.jit = refuse
os.environ["XLA_FLAGS"] = ""
""",
    "config.read": "del type(jax.config).read",
    "config.values": "del type(jax.config).values",
    "serialisation": "del jax.stages.Compiled.runtime_executable",
    "deserialisation": "del type(jax.devices()[0].client).deserialize_executable",
}
SCRIPT = """
import os, sys, jax, numpy as np
{removal}
import isindy_jax as ij
t = np.linspace(0, 2, 50)
print(ij.fit(t, np.exp(-t), library=ij.Polynomial(1), method={method}).equations(2))
"""


def fit_without(removal, method, folder):
    script = SCRIPT.format(removal=removal, method=method)
    setting = f"import os; os.environ['ISINDY_CACHE_DIR'] = {str(folder)!r}\n"
    result = subprocess.run(
        [sys.executable, "-c", setting + script], capture_output=True, text=True
    )
    assert result.stdout == """["x0' = -1 x0"]\n""", result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("removal", REMOVALS.values(), ids=REMOVALS)
def test_a_fit_works_without(removal, tmp_path):
    fit_without(removal, "ij.ISINDy(0.1)", tmp_path)


@pytest.mark.slow
def test_the_default_method_works_without_any_of_them(tmp_path):
    fit_without("\n".join(REMOVALS.values()), "None", tmp_path)
    assert not list(tmp_path.glob("compiled/*"))
