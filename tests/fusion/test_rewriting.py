"""A rewritten program, against the same program as JAX runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ddpjax.fusion.flattening import flatten
from ddpjax.fusion.layout import Layout
from ddpjax.fusion.rewriting import rewrite_for_cpu, run_fused
from ddpjax.numerics.reductions import each_largest, largest, total


def elementwise(x, a):
    return jnp.where(x > 0, jnp.log1p(x**2), jnp.tanh(x)) * a[:, 0] - jnp.clip(x, -0.3, 0.4) % 0.25


def views(x, a):
    flat = a.reshape(len(a), -1)
    return flat[::-1, 1::2], a.T.reshape(-1), jnp.unstack(a, axis=2), jnp.split(x, [2]), x.ravel()


def joins(x, a):
    padded = lax.pad(x, 7.0, [(1, 0, 0), (-1, 2, 1)])
    stacks = [jnp.stack([x, a[:, 1]], axis) for axis in range(3)]
    return padded, stacks, jnp.concatenate([x[:1], x]), jnp.tril(a), jnp.hstack([x, a[..., 0]])


def reductions(x, a):
    axes = None, 0, 1, (1, 2), (0, 2)
    numbers = [way(a, axis) for way in (jnp.sum, jnp.max, jnp.min) for axis in axes]
    flags = [way(a > 2, axis) for way in (jnp.any, jnp.all) for axis in axes]
    whole = (9 * a).astype(jnp.int32)
    return (
        numbers,
        flags,
        a.prod(1),
        whole.max(0),
        whole.min(),
        x.argmax(0),
        a.argmin(),
        x[:0].sum(),
    )


def reductions_together(x, a):
    def of_both(combine, starts):
        return lax.reduce((x, a[:, 0]), starts, combine, (0, 1))

    alike = of_both(lambda p, q: (lax.max(p[0], q[0]), lax.max(p[1], q[1])), (-np.inf, 9.0))
    mixed = of_both(lambda p, q: (p[0] + q[0], lax.max(p[1], q[1])), (0.0, -np.inf))
    return alike, mixed, total(a), largest(a), largest(x, 0), largest(x, 1), each_largest(x, -x)


def names(x, a):
    return checkpoint_name(x + 1, "mine") * 2, (x @ a[0] + x).T


def products(x, a):
    return jnp.einsum("tij,tj->ti", a, x), x.T @ x, x @ a[0], jnp.einsum("tij,tkj->kti", a, a)


def windows(x, a):
    at, rows = x[0].argmax(), jnp.array([2, 0, 2, 9])
    added = x.at[:, rows].add(a[:, 0, :1]), x.at[:, rows].add(1.0, mode="clip")
    return added, a[at], a[:, rows[:3]], a.at[at + 1].set(a[0]), x.at[:, at].set(0), x.at[-1].set(1)


def loops(x, a):
    def advance(state, step):
        state = jnp.tanh(step[1] @ state + step[0] * x[0])
        return state, (state, jnp.outer(state, step[0]))

    scans = [
        lax.scan(advance, x[0], (x, a), reverse=reverse, unroll=unroll)
        for reverse, unroll in ((False, 1), (True, 1), (False, 2), (True, 4))
    ]
    halved = lax.while_loop(lambda x: x.max() > 0.1, lambda x: x / 2 - a[:, 0] ** 2, x)
    return scans, halved, lax.switch(x[0].argmin(), [jnp.cos, lambda a: a.mT, lambda _: a], a)


def derivatives(x, a):
    def loss(x, a):
        return jax.nn.softplus(a @ x).sum() * jnp.sin(x[0]) / jnp.linalg.norm(x)

    return jax.vmap(jax.hessian(loss))(x, a)


def library_calls(x, a):
    def solved(step):
        root = jnp.linalg.cholesky(step[1] @ step[1].T + jnp.eye(3))
        return jax.scipy.linalg.solve_triangular(root, step[0], lower=True) + 1

    return lax.map(solved, (x, a))


def unused_inputs(x, a):
    return x, 0 * a[:0], jnp.ones(3)


PROGRAMS = [
    elementwise,
    views,
    joins,
    reductions,
    reductions_together,
    names,
    products,
    windows,
    loops,
    derivatives,
    library_calls,
    unused_inputs,
]


def inputs_of(horizon, dtype=np.float64):
    random = np.random.default_rng(horizon)
    return [random.normal(size=(horizon, *shape)).astype(dtype) for shape in ((3,), (3, 3))]


def check(program, inputs, horizon, tolerance):
    rewritten = rewrite_for_cpu(jax.make_jaxpr(program)(*inputs), Layout(horizon))
    expected = jax.tree.leaves(jax.jit(program)(*inputs))
    for found, wanted in zip(jax.jit(rewritten)(inputs), expected, strict=True):
        np.testing.assert_allclose(found, wanted, tolerance, tolerance, strict=True)


@pytest.mark.parametrize(
    "horizon",
    [
        pytest.param(3, marks=pytest.mark.slow),
        pytest.param(25, marks=pytest.mark.core),
        pytest.param(1500, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_rewritten_program_gives_the_same_values(program, horizon):
    check(program, inputs_of(horizon), horizon, 1e-11)


@pytest.mark.parametrize("program", [elementwise, products, loops])
def test_single_precision_stays_single(program):
    check(program, inputs_of(25, np.float32), 25, 1e-4)


def test_a_folded_sum_takes_each_entry_once():
    def program(*arrays):
        return [array.sum() for array in arrays]

    sizes = 17, 18, 23, 78, 83, 84, 503, 2500, 2501
    check(program, [np.arange(1.0, size + 1) ** 2 for size in sizes], 25, 0)


def test_work_leaves_a_loop_but_not_a_branch_that_runs_once():
    def program(x):
        once = lax.cond(x[0] > 0, lambda: jnp.sin(x), lambda: x)
        return lax.while_loop(lambda y: y[0] < 9, lambda y: y + jnp.exp(x), once)

    block, _ = flatten(jax.make_jaxpr(program)(np.ones(3)), Layout(3))
    assert {"sin", "exp"} & {node.name for node in block.nodes} == {"exp"}


def test_the_logarithm_is_within_two_units_of_the_last_place():
    draw, tiny = np.random.default_rng(0).uniform, np.finfo(float).tiny
    ranges = np.exp(draw(-708, 709, 9999)), draw(0.4, 2.5, 9999), 1 + draw(-1e-9, 1e-9, 99)
    edges = [1, 2, 0.5**0.5, 2**0.5, tiny, 1.7e308, 0, -0.0, -1, np.inf, -np.inf, np.nan, -np.nan]
    x = np.concatenate([*ranges, edges])
    (found,) = jax.jit(rewrite_for_cpu(jax.make_jaxpr(jnp.log)(x), Layout(len(x))))([x])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, np.log(x), rtol=2 * np.finfo(float).eps)


def test_the_stages_of_a_tree_are_laid_out_as_its_steps_are():
    layout = Layout(horizon=30, ends=9)
    assert layout.order((39, 4)) == layout.order((30, 4)) == (1, 0)


def test_an_axis_that_is_mistaken_for_time_changes_no_value():
    def program(a, b):
        return a @ b[:, 0], (a.T + b).reshape(5, 5, 25).sum(1), jnp.pad(a, ((0, 1), (1, 0))).max(0)

    check(program, list(np.random.default_rng(0).normal(size=(2, 25, 25))), 25, 1e-12)


@pytest.mark.parametrize(
    "program",
    [
        lambda x, a: jnp.sort(x),
        lambda x, a: (x @ x.T) @ (x @ x.T),
        lambda x, a: lax.reduce(a, 0.0, lambda b, c: b + c, (0,)),
        jax.vmap(lambda x, a: lax.while_loop(lambda x: x.max() > 0, lambda x: x - 1, x)),
    ],
)
def test_an_operation_that_no_kernel_can_hold_is_left_as_written(program):
    graph, _ = flatten(jax.make_jaxpr(program)(*inputs_of(1500)), Layout(1500))
    assert not all(node.has_rule for node in graph.nodes)
    check(program, inputs_of(1500), 1500, 1e-10)


def test_a_parameter_that_no_rule_knows_is_left_as_written():
    traced = jax.make_jaxpr(jnp.sin)(1.0)
    assert flatten(traced, Layout(3))[0].nodes[0].has_rule
    (sine,) = traced.eqns
    changed = traced.jaxpr.replace(eqns=[sine.replace(params={**sine.params, "in_degrees": True})])
    assert not flatten(changed, Layout(3))[0].nodes[0].has_rule


def test_a_program_that_prints_is_left_as_written(capsys):
    jax.jit(lambda x: run_fused(lambda x: jax.debug.print("{}", x), Layout(3), x))(7)
    jax.effects_barrier()
    assert capsys.readouterr().out == "7\n"
