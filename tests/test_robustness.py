"""A quick subset of `python -m benchmarks.robustness`."""

import pytest

from benchmarks.robustness import compare

QUICK = [
    "river 3",
    "river 20",
    "infeasible 3",
    "unbounded 3",
    "head 3",
    "pendulum 100",
    "redundant",
    "unstable",
    "log",
]


@pytest.mark.parametrize("family", QUICK)
def test_family(family):
    for seed in range(1 if family == "unstable" else 4):
        outcome = compare(family, seed)
        assert outcome.right, outcome
        assert not outcome.false_claim, outcome
