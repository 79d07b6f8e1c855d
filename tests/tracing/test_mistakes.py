"""Mistakes that JAX would let pass, and their legitimate neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddpjax

BASE = ddpjax.Problem(lambda x, p, t: x @ x + p @ p, lambda x, p, t: x + p, np.ones(2), 5)


def trace(**fields):
    ddpjax.simulate(BASE.replace(**fields), np.zeros((5, 2)))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"loss": lambda x, p, t: x[2] ** 2}, "index"),
        ({"loss": lambda x, p, t: x[-3] ** 2}, "index"),
        ({"loss": lambda x, p, t: x[np.array([0, 2])].sum()}, "index"),
        ({"loss": lambda x, p, t: jax.jit(lambda v: v[2])(x)}, "index"),
        ({"transition": lambda x, p, t: x + jnp.array([p[0], p[2]])}, "index"),
        ({"terminal_loss": lambda x: x[5]}, "index"),
        ({"inequality": lambda x, p, t: x < 2}, "bool"),
        ({"loss": lambda x, p, t: jnp.where(t == 5, x @ x, p @ p)}, "terminal_loss"),
    ],
)
def test_a_mistake_is_named_before_solving(fields, words):
    with pytest.warns(UserWarning, match=f"(?i)^{next(iter(fields))}.*{words}"):
        trace(**fields)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, p, t: x.at[2].get(mode="clip"),
        lambda x, p, t: x[-2] + x[1:5].sum(),
        lambda x, p, t: jnp.concatenate([x, p])[3],
        lambda x, p, t: jnp.where(t == 4, x @ x, p @ p),
        lambda x, p, t: x[t % 2],
    ],
)
def test_what_is_meant_passes(loss, recwarn):
    trace(loss=loss)
    assert not recwarn.list
