"""Samples of each step's noise: a few that stand for all, or a balanced draw."""

import warnings

import numpy as np

_MOST_OUTCOMES = 12  # that a step plans for; its solve takes time in proportion


def _standardise(samples: np.ndarray) -> np.ndarray:
    flat = samples.reshape(len(samples), -1)
    return (flat - flat.mean(0)) / np.where(np.ptp(flat, axis=0) > 0, flat.std(0), 1)


def reduce_noise(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (steps, samples, ...): outcomes with the same mean, and their chances.

    They are the means of k-means clusters, which gives a rare large sample a cluster of its own.
    """
    from scipy.cluster import vq  # Only now, as it is slow to import.

    steps, count = noise.shape[:2]
    if count <= _MOST_OUTCOMES:
        return noise, np.full((steps, count), 1 / count)
    outcomes, chances = [], []
    for samples in noise:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of clusters that stay empty, which are filled below
            flat = _standardise(samples)
            labels = vq.kmeans2(flat, _spread_out(flat), minit="matrix")[1]
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        while len(groups) < _MOST_OUTCOMES:
            groups.sort(key=len)
            groups += np.array_split(groups.pop(), 2)
        outcomes.append([samples[group].mean(0) for group in groups])
        chances.append([len(group) / count for group in groups])
    return np.array(outcomes), np.array(chances)


def _spread_out(flat: np.ndarray) -> np.ndarray:
    """First centres: each is the sample that lies farthest from those before it."""
    centres, distances = [0 * flat[0]], (flat**2).sum(1)
    while len(centres) < _MOST_OUTCOMES:
        centres.append(flat[distances.argmax()])
        distances = np.minimum(distances, ((flat - centres[-1]) ** 2).sum(1))
    return np.array(centres)


def draw_balanced(
    samples: np.ndarray, points: int, draws: int, random: np.random.Generator
) -> np.ndarray:
    """(points, draws, ...): for each point, one sample from each of `draws` equal strata."""
    flat = _standardise(samples)
    order = np.argsort(flat @ np.linalg.svd(flat, full_matrices=False)[2][0])
    # Over the points too, each part of a stratum comes up equally often.
    within = random.permuted(np.tile(np.arange(points)[:, None], draws), axis=0)
    within = (within + random.uniform(size=within.shape)) / points
    return samples[order[((np.arange(draws) + within) * len(samples) / draws).astype(int)]]
