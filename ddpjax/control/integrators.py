"""Transitions from differential equations, by Runge-Kutta methods of fixed step.

Every system is semi-explicit here: dx/dτ = f(x, z) and 0 = g(x, z). An ordinary one has no z, and
the slopes of an implicit one are part of its z.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..numerics.roots import find_root
from ..problem import as_arrays, positive_count
from ..tracing.jaxprs import dependence

PyTree = Any
Function = Callable[..., Any]
Equations = Callable[[PyTree, PyTree, Any], tuple[PyTree, PyTree]]  # f and g, at a share of a step


class _Unknowns(NamedTuple):
    """z. Either part may be None."""

    slopes: PyTree
    algebraic: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Integrator:
    """A transition `(x, p, t, *params)`. The fields are as the arguments of `radau`."""

    dynamics: Function
    dt: Any
    substeps: int
    take_step: Callable[[Equations, PyTree, PyTree, Any], tuple[PyTree, PyTree]]
    algebraic: Function | None = None
    algebraic_guess: PyTree = None
    implicit: bool = False

    def __call__(self, x: PyTree, p: PyTree, t: Array, *params: PyTree) -> PyTree:
        return self._run(None, x, p, t, *params)[0]

    def integrate(self, cost: Function, x: PyTree, p: PyTree, t: Array, *params: PyTree) -> Array:
        """Over step t."""
        return self._run(cost, x, p, t, *params)[1]

    def solve_algebraic(self, x: PyTree, p: PyTree, t: Array, *params: PyTree) -> PyTree:
        """The algebraic variables at the start of step t, for this state and control."""
        if self.algebraic_guess is None:
            raise TypeError("This transition has no algebraic variables.")
        return self._solve_unknowns(x, p, t * self._find_dt(params), *params).algebraic

    def _find_dt(self, params: tuple[PyTree, ...]) -> Any:
        return self.dt(*params) if callable(self.dt) else self.dt

    def _list_arguments(self, x: PyTree, z: _Unknowns) -> tuple[PyTree, ...]:
        return (x,) if self.algebraic_guess is None else (x, z.algebraic)

    def _evaluate(self, x: PyTree, z: _Unknowns, *rest: Any) -> tuple[PyTree, PyTree]:
        at = *self._list_arguments(x, z), *rest
        algebraic = None if self.algebraic is None else self.algebraic(*at)
        if self.implicit:
            return z.slopes, (self.dynamics(z.slopes, *at), algebraic)
        return self.dynamics(*at), algebraic

    def _solve_unknowns(self, x: PyTree, *rest: Any) -> _Unknowns:
        guess = self.algebraic_guess
        if guess is None and not self.implicit:
            return _Unknowns(None, None)
        start, unravel_state = _ravel(x)
        x, guess = unravel_state(start), guess(x, *rest) if callable(guess) else guess
        slopes = jax.tree.map(jnp.zeros_like, x) if self.implicit else None
        first, unravel = _ravel(_Unknowns(slopes, as_arrays(guess)), start.dtype)

        def residual(z: Array) -> Array:
            return _ravel(self._evaluate(x, unravel(z), *rest)[1], z.dtype)[0]

        _check_index(residual, first)
        return unravel(find_root(residual, first, first))

    def _run(self, cost: Function | None, x: PyTree, p: PyTree, t: Array, *params: PyTree) -> Any:
        """The next state, and the integral of any `cost`."""
        dt = self._find_dt(params)
        h = dt / self.substeps

        def substep(i: Array | int, carry: tuple[PyTree, _Unknowns]) -> tuple[PyTree, _Unknowns]:
            def equations(pair: PyTree, z: _Unknowns, part: Any) -> tuple[PyTree, PyTree]:
                rest = p, t * dt + (i + part) * h, *params
                slopes, residual = self._evaluate(pair[0], z, *rest)
                rate = cost and jnp.asarray(cost(*self._list_arguments(pair[0], z), *rest))
                return (slopes, rate), residual

            reached = self.take_step(equations, *carry, h)
            return jax.tree.map(
                lambda new, x: new.astype(jnp.result_type(float, x)), reached, carry
            )

        zero = cost and jnp.zeros((), jnp.result_type(float, *jax.tree.leaves(x)))
        first = (x, zero), self._solve_unknowns(x, p, t * dt, *params)
        if self.substeps == 1:
            return substep(0, first)[0]
        return lax.fori_loop(0, self.substeps, substep, first)[0]


def _ravel(tree: PyTree, dtype: Any = None) -> tuple[Array, Callable[[Array], PyTree]]:
    return ravel_pytree(
        jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype or jnp.result_type(float, leaf)), tree)
    )


def _check_index(residual: Callable[[Array], Array], z: Array) -> None:
    traced = jax.make_jaxpr(residual)(z)
    if (count := traced.out_avals[0].size) != z.size:
        raise ValueError(
            f"radau got {count} implicit or algebraic equations for {z.size} unknowns. It needs "
            "one for each entry of algebraic_guess and, if it is implicit, for each of the state."
        )
    if not dependence(traced.jaxpr, [frozenset("z")])[0]:
        raise ValueError(
            "The equations for radau do not involve their unknowns, so their index is above 1. "
            "Differentiate them in time until they do."
        )


def runge_kutta(dynamics: Function, dt: float | Function, substeps: int = 1) -> Integrator:
    """The transition over `dt` of dx/dτ = dynamics(x, p, τ), by the classical Runge-Kutta 4.

    The control is held over the step. τ is time, t · dt at the start of step t. `params`, if the
    problem has any, is passed on. For a free end time, `dt` may be a function of `params`.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> transition = ddpjax.runge_kutta(lambda x, p, time: -x + p, dt=0.1)
        >>> round(float(transition(jnp.ones(()), 0.0, 0)), 5)  # exp(-0.1)
        0.90484
    """
    return Integrator(dynamics, dt, positive_count("substeps", substeps), _take_classical_step)


def _take_classical_step(equations: Equations, x: PyTree, z: PyTree, h: Any) -> tuple[Any, Any]:
    def along(direction: PyTree, part: float) -> PyTree:
        return equations(jax.tree.map(lambda x, k: x + part * h * k, x, direction), z, part)[0]

    k1 = equations(x, z, 0)[0]
    k2 = along(k1, 0.5)
    k3 = along(k2, 0.5)
    k4 = along(k3, 1.0)
    slopes = jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, k1, k2, k3, k4)
    return jax.tree.map(lambda x, slope: x + h / 6 * slope, x, slopes), z


def radau(
    dynamics: Function,
    dt: float | Function,
    substeps: int = 1,
    stages: int = 3,
    *,
    algebraic: Function | None = None,
    algebraic_guess: PyTree = None,
    implicit: bool = False,
) -> Integrator:
    """As `runge_kutta`, for stiff systems: the implicit Radau IIA of order 2 · `stages` − 1.

    It is L-stable (Hairer and Wanner 1996, section IV.5). Its derivatives are exact up to the
    third. Where Newton's method finds no step the result is NaN, from which the solver backs off;
    more `substeps` help.

    It also takes differential-algebraic equations of index 1, with the algebraic variables z:

        dx/dτ = dynamics(x, z, p, τ),    0 = algebraic(x, z, p, τ)

    z is no part of the state. A loss or a constraint gets it from the transition's method
    `solve_algebraic(x, p, t)`, which also takes any `params`.

    Args:
        dynamics: the slopes of the state.
        dt: the length of a step, or a function of `params`.
        substeps: into which each step is divided.
        stages: of the collocation.
        algebraic: as many equations as z has entries, which must determine it.
        algebraic_guess: the z from which Newton's method starts, or a function `(x, p, τ) -> z`.
        implicit: whether `dynamics` takes dx/dτ as a further first argument, and returns what must
            be 0. It may then hold the algebraic equations too.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> transition = ddpjax.radau(lambda x, p, time: 1e6 * (p - x), dt=0.1)
        >>> round(float(transition(jnp.zeros(()), 2.0, 0)), 3)
        2.0
        >>> tank = ddpjax.radau(
        ...     lambda level, flow, p, time: p - flow, dt=0.1,
        ...     algebraic=lambda level, flow, p, time: flow**2 - level, algebraic_guess=1.0,
        ... )
        >>> round(float(tank.solve_algebraic(4.0, 0.0, 0)), 3)
        2.0
    """
    if (algebraic is None) != (algebraic_guess is None) and not (implicit and algebraic is None):
        raise TypeError("radau needs both `algebraic` and `algebraic_guess`, or neither.")
    step = functools.partial(_collocate, *_build_radau_tableau(positive_count("stages", stages)))
    substeps = positive_count("substeps", substeps)
    return Integrator(dynamics, dt, substeps, step, algebraic, algebraic_guess, implicit)


def _build_radau_tableau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes c, and the A that integrates a polynomial through them: Σⱼ aᵢⱼ cⱼᵏ⁻¹ = cᵢᵏ / k."""
    legendre = np.polynomial.Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1])
    nodes, powers = np.sort(np.real(legendre.roots())), np.arange(1, stages + 1)
    integrals = nodes[:, None] ** powers / powers
    return nodes, integrals @ np.linalg.inv(nodes[:, None] ** (powers - 1))


def _collocate(
    nodes: np.ndarray, matrix: np.ndarray, equations: Equations, x: PyTree, z: PyTree, h: Any
) -> tuple[PyTree, PyTree]:
    """Solve D = h A f(x + D, z) and 0 = g(x + D, z) at all stages. The last is the step's end."""
    start, unravel = _ravel((x, z))
    n, dtype, stages = len(_ravel(x)[0]), start.dtype, len(nodes)

    def evaluate(change: Array, part: Any) -> Array:
        x, z = unravel(start + change)
        return _ravel(equations(x, z, part))[0]

    def residual(changes: Array) -> Array:
        changes = changes.reshape(stages, -1)
        values = jax.vmap(evaluate)(changes, nodes.astype(dtype))
        moved = h * jnp.matmul(matrix.astype(dtype), values[:, :n], precision="highest")
        return jnp.concatenate([changes[:, :n] - moved, values[:, n:]], 1).astype(dtype).ravel()

    offset = jnp.tile(start, stages)
    return unravel(start + find_root(residual, jnp.zeros_like(offset), offset)[-len(start) :])
