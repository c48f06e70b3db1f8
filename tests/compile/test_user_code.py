import pickle
import subprocess
import sys

import numpy as np

NOTEBOOK = """
import pickle, sys, isindy_jax as ij
K = 3.0
def term(x):
    return x[0] / (K + x[0])
sys.stdout.buffer.write(pickle.dumps(ij.Custom({"saturation": term})))
"""


def test_a_notebooks_function_reaches_another_process_with_its_constants():

    library = pickle.loads(subprocess.check_output([sys.executable, "-c", NOTEBOOK]))
    np.testing.assert_allclose(library(np.ones(1)), [0.25])
