"""Problems from other solvers' examples and comparisons, restated from their equations.

Each maker takes a random generator, which only the problems with contact use, for their data.
"""

import zlib

import numpy as np

from . import collection, contact, examples, lipa

PROBLEMS = {**collection.PROBLEMS, **examples.PROBLEMS, **contact.PROBLEMS, **lipa.PROBLEMS}
COUNTS = {name: 10 if name in contact.PROBLEMS else 3 for name in PROBLEMS}
_NOISE = 0.01  # of a guess, relative to its size plus 1


def generate(name, seed):
    """Of every three seeds, one has the published guess, and two have noise added to it."""
    random = np.random.default_rng([zlib.crc32(name.encode()), seed])
    case = PROBLEMS[name](random).replace(name=f"{name} #{seed}")
    if name in contact.PROBLEMS or seed % 3 == 0:
        return case
    guess = case.guess + _NOISE * (1 + np.abs(case.guess)) * random.normal(size=case.guess.shape)
    return case.replace(guess=np.clip(guess, *case.limits("control_bounds")))
