"""The outcomes of a step's noise: a few that stand for many, or a balanced draw."""

import warnings

import numpy as np


def standardise(samples: np.ndarray) -> np.ndarray:
    flat = samples.reshape(len(samples), -1)
    return (flat - flat.mean(0)) / np.where(np.ptp(flat, axis=0) > 0, flat.std(0), 1)


def reduce_noise(
    noise: np.ndarray, chances: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of (steps, samples, ...): at most so many outcomes for each step, and their chances.

    Equal samples become one. Of too many others, the extremes stay as they are, and the rest become
    the means of k-means clusters, which are moved apart to give back the variance that they lose.
    """
    return stack_steps([reduce_step(*step, most) for step in zip(noise, chances, strict=True)])


def stack_steps(found: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    count = max(len(chances) for _, chances in found)
    # All steps must have as many, so some repeat an outcome and divide its chance.
    places = [np.arange(count) % len(chances) for _, chances in found]
    outcomes = [own[rows] for (own, _), rows in zip(found, places, strict=True)]
    shares = [(own / np.bincount(rows))[rows] for (_, own), rows in zip(found, places, strict=True)]
    return np.array(outcomes), np.array(shares)


def reduce_step(
    samples: np.ndarray, chances: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.cluster import vq  # Only now, as it is slow to import.

    samples, places = np.unique(samples, axis=0, return_inverse=True)
    chances = np.bincount(places.ravel(), chances)
    if len(samples) <= most:
        return samples, chances
    flat, own = standardise(samples), samples.reshape(len(samples), -1)
    along = np.c_[_find_main_axis(flat), flat]
    extremes = [*dict.fromkeys(np.c_[along.argmin(0), along.argmax(0)].ravel())][
        : max(most // 4, 2)
    ]
    labels, rest = np.zeros(len(flat), int), np.delete(np.arange(len(flat)), extremes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of clusters that stay empty
        first = _spread_out(flat[rest], most - len(extremes))
        labels[rest] = vq.kmeans2(flat[rest], first, minit="matrix")[1]
    labels[extremes] = -1 - np.arange(len(extremes))
    members = (np.unique(labels)[:, None] == labels[None]) * chances
    means = members @ own / (shares := members.sum(1))[:, None]
    inner, mean = slice(len(extremes), None), chances @ own
    middle = np.average(means[inner], 0, shares[inner])
    lacking = chances @ (own - mean) ** 2 - shares @ (means - mean) ** 2
    spread = np.maximum(shares[inner] @ (means[inner] - middle) ** 2, np.finfo(float).tiny)
    means[inner] += (means[inner] - middle) * (
        np.sqrt(1 + np.clip(lacking, 0, spread) / spread) - 1
    )
    return np.clip(means, own.min(0), own.max(0)).reshape(-1, *samples.shape[1:]), shares


def _find_main_axis(flat: np.ndarray) -> np.ndarray:
    """Where each sample lies on it."""
    return flat @ np.linalg.svd(flat, full_matrices=False)[2][0]


def order_by_nearness(samples: np.ndarray) -> np.ndarray:
    """From one extreme, always on to the nearest that is left."""
    flat = standardise(samples)
    order, is_left = [int(_find_main_axis(flat).argmin())], np.ones(len(flat), bool)
    for _ in range(len(flat) - 1):
        is_left[order[-1]] = False
        order.append(
            int(np.where(is_left, ((flat - flat[order[-1]]) ** 2).sum(1), np.inf).argmin())
        )
    return np.array(order)


def _spread_out(flat: np.ndarray, count: int) -> np.ndarray:
    """First centres: each is the sample that lies farthest from those before it."""
    centres, distances = [0 * flat[0]], (flat**2).sum(1)
    while len(centres) < count:
        centres.append(flat[distances.argmax()])
        distances = np.minimum(distances, ((flat - centres[-1]) ** 2).sum(1))
    return np.array(centres)


def draw_balanced(
    samples: np.ndarray, chances: np.ndarray, points: int, draws: int, random: np.random.Generator
) -> np.ndarray:
    """(points, draws, ...): for each point, a sample from each of `draws` equally likely strata."""
    order = np.argsort(_find_main_axis(standardise(samples)))
    # Over the points too, each part of a stratum comes up equally often.
    within = random.permuted(np.tile(np.arange(points)[:, None], draws), axis=0)
    within = (within + random.uniform(size=within.shape)) / points
    places = np.searchsorted(chances[order].cumsum()[:-1], (np.arange(draws) + within) / draws)
    return samples[order[places]]


def draw_leaning(
    samples: np.ndarray,
    chances: np.ndarray,
    directions: np.ndarray,
    leans: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """For each direction, the sample that lies farthest that way among `lean` draws."""
    order = np.argsort(directions @ standardise(samples).T)
    shares = random.uniform(size=len(leans)) ** (1 / leans)
    places = (chances[order].cumsum(1)[:, :-1] <= shares[:, None]).sum(1)
    places = np.where(np.isinf(leans), -1, places)
    return samples[order[np.arange(len(leans)), places]]
