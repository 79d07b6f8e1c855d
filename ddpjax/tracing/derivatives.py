"""Name the user's function that lacks a derivative, in place of JAX's bare error."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .blueprint import Blueprint
from .function import TracedFunction

_REMEDIES = {
    "custom_vjp": (
        "It calls a jax.custom_vjp function, which has no forward mode. Give that a "
        "jax.custom_jvp rule instead. With diffrax, pass adjoint=diffrax.ForwardMode() or "
        "diffrax.DirectAdjoint() to diffeqsolve."
    ),
    "": (
        "Write that part in jax.numpy, or give it a jax.custom_jvp rule that can itself be "
        "differentiated."
    ),
}


@contextlib.contextmanager
def explain_missing_derivatives(blueprint: Blueprint) -> Iterator[None]:
    """The search runs only after an error, so it costs a sound problem nothing."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        for name, function in blueprint.functions.items():
            if (error := _try_derivatives(function)) is not None:
                remedy = next(text for word, text in _REMEDIES.items() if word in str(error))
                raise TypeError(
                    f"{name} cannot be differentiated twice in forward mode, as the solver needs. "
                    f"{remedy}"
                ) from error
        raise


def _try_derivatives(function: TracedFunction) -> Exception | None:
    def total(consts: Any, params: Any, t: Array, point: Any) -> Array:
        outputs = function(consts, params, point[0], point[1], t)
        return jnp.stack([output.sum() for output in outputs]).sum()

    def derivatives(consts: Any, params: Any, x: Array, u: Array, t: Array) -> Any:
        at = functools.partial(total, consts, params, t)
        return jax.jacfwd(at)((x, u)), jax.hessian(at)((x, u))

    try:
        jax.jit(derivatives).lower(*function.arguments)
    except (TypeError, ValueError, NotImplementedError, AssertionError) as error:
        return error
    return None
