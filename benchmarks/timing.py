"""Timing that compares fairly on a noisy machine."""

import time

import jax
import numpy as np


def seconds(function):
    """Of one call. A peer times itself, which leaves its set-up out."""
    started = time.perf_counter()
    result = function()
    if hasattr(result, "seconds"):
        return result.seconds
    jax.block_until_ready(jax.tree.leaves(result)[:1])
    return time.perf_counter() - started


def in_turn(functions, budget=1.0, rounds=3):
    """The median time of each function. They take turns, so that all see the same machine."""
    for function in functions:
        seconds(function)
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, found in zip(functions, times, strict=True):
            until = time.perf_counter() + budget / rounds
            while not found.append(seconds(function)) and time.perf_counter() < until:
                pass
    return [float(np.median(found)) for found in times]
