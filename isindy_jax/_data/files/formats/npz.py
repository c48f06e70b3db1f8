"""NumPy's npy and npz files."""

import io
import re

import numpy as np

from .compression import reading
from .variables import Variable

SIGNATURE = re.compile(rb"\x93NUMPY")


def read(data: bytes) -> dict[str, Variable]:
    """The file's arrays, with each field of a structured one on its own."""
    arrays = None
    with reading("NumPy file"):
        try:
            loaded = np.load(io.BytesIO(data), allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
    if arrays is None:
        raise ValueError(
            "the file holds Python objects, which are not loaded because that can run code. "
            "Save plain arrays of numbers."
        )
    for key, array in list(arrays.items()):
        if array.dtype.names:
            del arrays[key]
            arrays.update({field: array[field] for field in array.dtype.names})
    return {key: Variable(array) for key, array in arrays.items()}
