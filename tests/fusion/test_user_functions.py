"""Users' functions drawn from much of `jnp` and `lax`, fused and as written."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import ddpjax
from ddpjax.fusion.layout import Layout
from ddpjax.fusion.rewriting import run_fused

MATRIX = np.eye(4) + 0.1 * np.arange(16).reshape(4, 4) % 0.7
SERIES = np.linspace(-1, 2, 30)
AT = np.array([2, 0, 2, 7])


def spd(v):
    return jnp.outer(v, v) + jnp.eye(4)


def table(t):
    return jnp.asarray(SERIES)[t % 26 + jnp.arange(4)]


def long_constant(v, t):
    weights = jnp.ones(4)
    for _ in range(300):
        weights = 1 + 0.9 * weights
    return weights * v


def long_view(v, t):
    for _ in range(300):
        v = v.reshape(2, 2).T.ravel()
    return v


@jax.custom_jvp
def custom(v):
    return jnp.sin(v)


custom.defjvp(lambda v, dv: (custom(v[0]), jnp.cos(v[0]) * dv[0]))


def callback(t):
    shape = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(lambda t: np.sqrt(t + 1.0), shape, t * 1.0, vmap_method="expand_dims")


SMOOTH = [
    *(getattr(jnp, name) for name in "arcsinh arctan cbrt cos cosh exp2 expm1 sinc tan".split()),
    *(getattr(jnp, name) for name in "abs ceil cumprod cumsum flip gradient round sort".split()),
    *(getattr(jax.nn, name) for name in "elu gelu log_softmax relu sigmoid softplus".split()),
    *(jsp.special.erf, jsp.special.erfc, jsp.special.i0, jsp.special.log_ndtr, jsp.special.ndtr),
    *(lax.cummax, lax.cumlogsumexp, lax.stop_gradient, custom, jax.checkpoint(jnp.sin)),
]
# Each takes a vector of 4 and the step, and gives such a vector.
OPERATIONS = [lambda v, t, function=function: function(v) for function in SMOOTH] + [
    long_constant,
    long_view,
    lambda v, t: jnp.log(1.5 + v) + jnp.log1p(v**2) * jnp.hypot(v, 2) ** 0.3,
    lambda v, t: jnp.arctan2(v, table(t) + 3) + jsp.special.gammaln(v + 2),
    lambda v, t: v * table(t).at[:2].apply(jnp.square),
    lambda v, t: v * table(t).at[t % 4].apply(jnp.cos),
    lambda v, t: v * jnp.asarray(SERIES).at[:9].apply(jnp.negative)[t % 30],
    lambda v, t: v.at[AT].add(v),
    lambda v, t: v.at[AT].add(v, mode="clip"),
    lambda v, t: v.at[t % 6].set(v[0]),
    lambda v, t: v.at[1:3].multiply(v[0]),
    lambda v, t: v.at[-1].subtract(v[0]) + table(t).at[AT].max(0.5),
    lambda v, t: v.at[AT].get(mode="fill", fill_value=2.0) + jnp.take(v, AT, mode="wrap"),
    lambda v, t: v * jnp.zeros(4, bool).at[AT[:2]].set(table(t)[:2] > 0),
    lambda v, t: v + jnp.where(jnp.tri(4, dtype=bool) @ (table(t) > 0), 1.0, 0.0),
    lambda v, t: v * (jnp.tri(4, dtype=int) @ (t + jnp.arange(4)) % 3),
    lambda v, t: v * jnp.dot(jnp.int8(AT * 15), jnp.int8(AT * 9) + jnp.int8(t)) / 99,
    lambda v, t: v * ((t << 2) ^ (t >> 1) & 5) / 9 + lax.population_count(t),
    lambda v, t: v * (jnp.uint32(t) - 3 > 9) + (t - 7) // 2 / 9,
    lambda v, t: v + table(t).astype(jnp.bfloat16) + table(t).astype(jnp.float16),
    lambda v, t: v * jnp.dot(AT, AT + t, preferred_element_type=float) / 99,
    lambda v, t: jnp.linalg.cholesky(jnp.eye(4) + 0.5) @ v,
    lambda v, t: jnp.linalg.cholesky(spd(v)) @ v,
    lambda v, t: jnp.linalg.solve(spd(v), table(t)),
    lambda v, t: jnp.linalg.inv(MATRIX) @ v * jnp.linalg.slogdet(spd(v))[1],
    lambda v, t: jsp.linalg.solve_triangular(jnp.tril(MATRIX), v, lower=True),
    lambda v, t: jsp.linalg.expm(0.1 * MATRIX) @ v + jnp.linalg.eigvalsh(spd(table(t))),
    lambda v, t: jnp.linalg.qr(MATRIX)[0] @ v / jnp.linalg.norm(v + 2),
    lambda v, t: jnp.linalg.matrix_power(jnp.outer(v, table(t)), 3).diagonal(),
    lambda v, t: jnp.einsum("i,ij,j,jk->k", v, MATRIX, v, MATRIX),
    lambda v, t: jnp.append(jnp.cross(v[:3], v[1:]), jnp.trace(spd(v))),
    lambda v, t: jnp.kron(v[:2], v[2:]) + jnp.tile(v[:2], 2) + jnp.repeat(v[2:], 2),
    lambda v, t: jnp.fft.irfft(jnp.fft.rfft(v) ** 2) + jnp.abs(jnp.exp(1j * v) + 2),
    lambda v, t: jnp.convolve(v, v[:3], "same") + jnp.polyval(v, table(t)),
    lambda v, t: jnp.interp(v, SERIES, SERIES**2) * jnp.searchsorted(SERIES, v) / 9,
    lambda v, t: jnp.roll(v, t) + jnp.pad(v, 1, "reflect")[:4] + jnp.diff(v, prepend=1.0),
    lambda v, t: v[jnp.argsort(table(t) ** 2)] + v[v.argmax()] + lax.top_k(v, 2)[0][1],
    lambda v, t: v * v.prod() + v.std() + jnp.median(v) + v.min() + jax.nn.logsumexp(v),
    lambda v, t: jnp.clip(v, -0.3, 0.4) + jnp.select([v < 0, t > 3], [v**2, v**3]) + v % 0.3,
    lambda v, t: jax.nn.one_hot(t % 5, 4) * jax.ops.segment_sum(v, AT, 4),
    lambda v, t: lax.dynamic_update_slice(v, lax.dynamic_slice(v, [t], [2]) ** 2, [t - 9]),
    lambda v, t: lax.pad(v[:2], v[3], [(-1, 2, 1)]) + lax.reshape(spd(v), (16,), (1, 0))[3:7],
    lambda v, t: lax.reduce_window(v, 0.0, lax.add, (2,), (1,), "SAME"),
    lambda v, t: v * lax.reduce(table(t), 1.0, lambda a, b: a + b + a * b - a * b, (0,)),
    lambda v, t: lax.cond(v[0] > 0, jnp.sin, jnp.exp, v) + lax.switch(t, [jnp.cos, jnp.sin], v),
    lambda v, t: lax.scan(lambda c, x: (jnp.sin(c + x), c * x), v[0], v, reverse=True)[1],
    lambda v, t: lax.fori_loop(0, 3, lambda i, v: jnp.linalg.solve(MATRIX, jnp.sin(v)), v),
    lambda v, t: v * lax.while_loop(lambda k: k > 3, lambda k: k // 2, t),
    lambda v, t: lax.associative_scan(jnp.add, v) + lax.map(jnp.sin, v),
    lambda v, t: v * jax.random.normal(jax.random.fold_in(jax.random.key(1), t), (4,)),
    lambda v, t: v * callback(t),
    lambda v, t: lax.platform_dependent(v, cuda=jnp.cos, default=jnp.sin),
    lambda v, t: v + jnp.zeros((0, 4)).sum(0) + v[:0] @ v[:0],
]
_IN_A_FUNCTION = 6


def draw_functions(seed):
    """Together they hold each operation once."""
    order = np.random.default_rng(seed).permutation(len(OPERATIONS))
    return np.array_split(order, len(order) // _IN_A_FUNCTION)


def check(numbers, horizon):
    """As a solve uses it: its derivatives over the horizon, and its values in a rollout."""

    def function(v, t):
        for number in numbers:
            v = jnp.tanh(OPERATIONS[number](v, t) + 0.3 * v)
        return v

    def uses(points):
        steps = jnp.arange(horizon, dtype=jnp.int32)
        slopes = jax.vmap(jax.grad(lambda v, t: function(v, t) @ v))(points, steps)
        return slopes, lax.scan(
            lambda v, at: (function(at[0] + v / 9, at[1]),) * 2, points[0], (points, steps)
        )

    points = np.random.default_rng(horizon).uniform(-0.9, 0.9, (horizon, 4))
    fused, wanted = (
        jax.jit(functools.partial(run_fused, uses, Layout(horizon)))(points),
        jax.jit(uses)(points),
    )
    for found, expected in zip(*map(jax.tree.leaves, (fused, wanted)), strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(found, expected, rtol=1e-8, atol=1e-10, strict=True)


@pytest.mark.core
@pytest.mark.parametrize(
    "numbers", draw_functions(0), ids=lambda numbers: "-".join(map(str, numbers))
)
def test_a_drawn_function_keeps_its_values(numbers):
    check(numbers, 25)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("seed", "horizon"), [(1, 4), (2, 1100)])
def test_drawn_functions_on_other_horizons(seed, horizon):
    for numbers in draw_functions(seed):
        check(numbers, horizon)


def test_a_solve_with_operations_that_have_no_rule():
    """`at.apply`, a constant's Cholesky factor, a product of booleans and a deep constant."""

    def loss(x, p, t, q):
        root = jnp.linalg.cholesky(jnp.eye(4) + 0.5)
        return jnp.sum((p - q.at[:2].apply(jnp.square)[t]) ** 2) + jnp.sum((root @ x) ** 2)

    problem = ddpjax.Problem(
        loss,
        lambda x, p, t, q: x + p + jnp.where(jnp.tri(4, dtype=bool) @ (q[:4] > t + 2), 1.0, 0.0),
        jnp.ones(4),
        6,
        terminal_loss=lambda x, q: long_constant(x, 0) @ x,
        params=jnp.arange(2.0, 8),
    )
    fused, plain = (ddpjax.solve(problem, jnp.zeros((6, 4)), fused=on) for on in (True, False))
    assert fused.success and plain.success
    assert_allclose(fused.controls, plain.controls, atol=1e-9)
