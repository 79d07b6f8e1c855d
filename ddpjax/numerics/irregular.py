"""A fixed direction that shares no symmetry with any problem."""

from typing import Any

import numpy as np


def irregular(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Entries of either sign, between ½ and 1 in size, and the same at every call."""
    uniform = np.random.RandomState(0).uniform(-0.5, 0.5, shape)  # NumPy keeps this stream stable.
    return (uniform + 0.5 * np.sign(uniform)).astype(dtype)
