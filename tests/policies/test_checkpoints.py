"""A training that is resumed ends as if it had never stopped."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddpjax
from ddpjax.storage.checkpoint import Checkpoint, CheckpointError

NOISE = np.random.default_rng(0).uniform(0, 2, (1, 6, 4))


class Stop(Exception):
    pass


def state_lakes(price=1.0, head=0.0, count=4):
    def loss(x, p, t, params):
        return jnp.sum(0.2 * p**2 - price * (2 + jnp.sin(1.0 * t) + head * jnp.sqrt(x + 1)) * p)

    def linear_loss(x, p, t, params):
        return jnp.sum(0.2 * p**2 - price * (2 + jnp.sin(1.0 * t)) * p)

    problem = ddpjax.Problem(
        loss if head else linear_loss,
        lambda x, p, t, params: x + params["noise"] - p,
        np.ones(count),
        3,
        control_bounds=(0.0, 5.0),
        state_bounds=(0.0, 3.0),
    )
    return problem, np.zeros((3, count)), NOISE[..., :count]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lakes", "options"),
    [({}, {}), ({"head": 1, "count": 1}, {"periodic": True, "discount": 0.5})],
    ids=["cuts and smoothing", "cuts and a periodic fit"],
)
def test_it_can_be_resumed_from_each_phase(tmp_path, lakes, options):
    path, saved, told = tmp_path / "passes.npz", [], []

    def train(callback):
        return ddpjax.train_policy(
            *state_lakes(**lakes),
            sees_noise=True,
            effort=64,
            checkpoint=path,
            callback=callback,
            **options,
        )

    def keep(progress):
        told.append(progress[:-1])
        if path.exists() and (content := path.read_bytes()) not in saved[-1:]:
            with np.load(path) as file:
                phases.append(len(json.loads(str(file["contents"]))[1]))
            saved.append(content)

    phases = []
    wanted = train(keep)
    assert max(phases) >= 3  # with the identity
    for content in [saved[phases.index(phase)] for phase in sorted(set(phases))[-2:]]:
        path.write_bytes(content)
        found = train((again := []).append)
        assert len(again) < len(told) and again[-1][:-1] == told[-1]
        for parts in zip(
            *(jax.tree.leaves((one.cuts, one.fitted)) for one in (found, wanted)), strict=True
        ):
            np.testing.assert_array_equal(*parts)


def test_a_checkpoint_of_another_loss_is_refused_and_kept(tmp_path):
    def stop(progress):
        if path.exists():
            raise Stop

    path = tmp_path / "passes.npz"
    with pytest.raises(Stop):
        ddpjax.train_policy(*state_lakes(count=1), sees_noise=True, checkpoint=path, callback=stop)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another training"):
        ddpjax.train_policy(*state_lakes(1.01, count=1), sees_noise=True, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", [lambda data: data[:-30], lambda _: b"my notes"])
def test_a_file_that_is_no_checkpoint_is_refused(tmp_path, damage):
    Checkpoint(path := tmp_path / "passes.npz", [np.ones(2)]).save("cuts", [np.ones(9)])
    assert Checkpoint(path, [np.ones(2) + 1e-13]).arrays["cuts"][0].shape == (9,)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(CheckpointError, match="damaged"):
        Checkpoint(path, [np.ones(2)])
