"""Each rule against XLA, on seeded random inputs, with axes that are written out and that loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from ddpjax.codegen.call import NativeCodeError, call_natively
from ddpjax.codegen.hints import keeping_nans, rarely

pytestmark = pytest.mark.core
LONG = (9, 10)  # These share a loop; 17 and 21 have their own, and smaller sizes are written out.
SIZES = (1, 2, 3, 9, 10, 17, 21)
FLOATS, INTEGERS = (np.float32, np.float64), (np.int32, np.int64, np.uint32, np.uint64)


def check(cases, exact=False):
    """Pairs of a function and its arguments. They share one program, which compiles fastest."""
    functions, arguments = zip(*cases, strict=True)

    def run(arguments):
        return [keeping_nans(f, *own) for f, own in zip(functions, arguments, strict=True)]

    native = functools.partial(call_natively, run, long_sizes=LONG, wanted=True)
    (found, is_native), wanted = jax.jit(native)(arguments), jax.jit(run)(arguments)
    assert is_native
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True
    ):
        place = f"{functions[path[0].idx]} {path} {jax.tree.map(np.shape, arguments[path[0].idx])}"
        assert ours.dtype == theirs.dtype
        if exact or ours.dtype.kind != "f":
            assert_array_equal(ours, theirs, place)
        else:
            error = 3e-5 if ours.dtype == np.float32 else 1e-11
            assert_allclose(ours, theirs, error, error, err_msg=place)


def draw(random, shape, dtype=np.float64, extremes=False):
    if dtype is bool:
        return random.uniform(size=shape) < 0.5
    if dtype in FLOATS:
        values, special = (
            3 * random.normal(size=shape),
            [0, -0.0, 1, -1, 2.5, 3e9, -1e20, np.inf, -np.inf, np.nan],
        )
    else:
        info = np.iinfo(dtype)
        values, special = (
            random.integers(max(info.min, -40), 40, shape),
            [0, 1, info.max, info.min, info.max - 1],
        )
        special += [-1] * (info.min < 0)
    picked = random.choice(np.array(special, dtype), shape)
    return np.where(
        extremes & (random.uniform(size=shape) < 0.5), picked, np.asarray(values).astype(dtype)
    )


def draw_shape(random, rank):
    return tuple(int(size) for size in random.choice(SIZES, rank))


def on_both(function):
    """In a vector, and on scalars."""
    return lambda *arrays: (function(*arrays), function(*(one[:6] for one in arrays)))


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_floats(dtype):
    random = np.random.default_rng(0)
    unary = (
        "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor "
        " is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"
    )
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    functions = [(getattr(lax, name), 1) for name in unary.split()]
    functions += [(getattr(lax, name), 2) for name in binary.split()]
    functions += [
        (jnp.round, 1),
        (lax.clamp, 3),
        (lambda x: [x**-3, x**0, x**5, 0 * x, 0 / x, 1 / (0 - x)], 1),
    ]
    check(
        [
            (on_both(f), [draw(random, 200, dtype, True) for _ in range(count)])
            for f, count in functions
        ]
    )


def test_the_vector_functions_are_accurate():
    x = np.random.default_rng(0).normal(size=4000) * np.logspace(-8, 6, 4000)
    found = jax.jit(
        functools.partial(
            call_natively,
            lambda x: [jnp.sin(x), jnp.cos(x), jnp.exp(x), jnp.log(x * x)],
            wanted=True,
        )
    )(x)[0]
    with np.errstate(over="ignore"):
        assert_allclose(found, [np.sin(x), np.cos(x), np.exp(x), np.log(x * x)], 5e-16, 1e-300)


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers_overflow_and_divide_as_in_xla(dtype):
    random = np.random.default_rng(1)
    names = (
        "add sub mul div rem max min lt ge eq bitwise_and bitwise_or bitwise_xor "
        "shift_left shift_right_logical shift_right_arithmetic"
    )
    functions = [getattr(lax, name) for name in names.split()] + [jnp.floor_divide, jnp.mod]
    functions.append(
        lambda a, b: [
            jnp.abs(a),
            -a,
            ~a,
            jnp.sign(a),
            a**3,
            a + 1 + 1 > a,
            jnp.clip(a, 0, 9) // 4 - 1,
        ]
    )
    check([(on_both(f), [draw(random, 300, dtype, True) for _ in range(2)]) for f in functions])


def test_conversions_and_booleans():
    random, dtypes = np.random.default_rng(2), (bool, *INTEGERS, *FLOATS)
    cases = [
        (on_both(lambda x: [x.astype(to) for to in dtypes]), [draw(random, 99, one, True)])
        for one in dtypes
    ]
    cases.append(
        (on_both(lambda x: lax.bitcast_convert_type(x, np.int32)), [draw(random, 40, np.float32)])
    )
    cases.append(
        (
            on_both(lambda a, b: [a & b, a | ~b, a ^ b, a < b, a == b, jnp.where(a, b, ~b)]),
            [draw(random, 40, bool) for _ in "ab"],
        )
    )
    cases.append(
        (
            on_both(lambda i, x: lax.select_n(i % 3, x, -x, 2 * x)),
            [draw(random, 40, np.int32), draw(random, 40)],
        )
    )
    check(cases, exact=True)


def rearrange_at_random(random, x):
    """One step of a random program."""
    axis, size = (axis := int(random.integers(x.ndim))), x.shape[axis]
    start, end = sorted(random.integers(0, size + 1, 2).tolist())
    pads = [(0, 0, 0)] * x.ndim
    pads[axis] = int(random.integers(-1, 3)), int(random.integers(0, 9)), int(random.integers(2))
    steps = [
        lambda: x.transpose(random.permutation(x.ndim)),
        lambda: lax.slice_in_dim(
            x,
            min(start, size - 1),
            max(end, start + 1 - (start == size)),
            int(random.integers(1, 3)),
            axis,
        ),
        lambda: lax.slice_in_dim(x, 1, None, 1, axis) if size > 1 else x,
        lambda: jnp.concatenate([x, lax.slice_in_dim(x, start, end, 1, axis) + 1], axis),
        lambda: lax.pad(x, 0.5, pads) if size > 1 else x,
        lambda: jnp.flip(x, axis) - x,
        lambda: x.reshape(*x.shape[:axis], -1) if axis else x.reshape(-1, x.shape[0]),
        lambda: x * x.sum(axis, keepdims=True) / x.size,
        lambda: jnp.stack([x.max(axis), x.min(axis)], -1),
        lambda: x + lax.broadcasted_iota(x.dtype, x.shape, axis),
        lambda: jnp.cumsum(x, axis) / size,
        lambda: jnp.sin(
            jnp.expand_dims(x, axis)
            + random.normal(size=(1,) * x.ndim + (size,)).swapaxes(axis, -1)
        ).sum(axis + 1),
        lambda: x.at[(slice(None),) * axis + (slice(start, end),)].multiply(3.0),
        lambda: jnp.take(x, random.integers(0, size, random.choice(SIZES)), axis),
        lambda: jnp.tile(x, 2) if x.size < 500 else jnp.split(x, [start], axis)[start < size],
        lambda: x + jnp.expand_dims(x.argmax(axis) - x.argmin(axis), axis),
    ]
    return steps[random.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(3))
def test_random_programs_of_shapes(seed, count=15):
    def program(number, x):
        random, results = np.random.default_rng([seed, number]), []
        for _ in range(5):
            results.append(x := rearrange_at_random(random, x))
        return results[2::2]

    random = np.random.default_rng(seed)
    shapes = [draw_shape(random, random.integers(1, 4)) for _ in range(count)]
    check(
        [(functools.partial(program, i), [draw(random, shape)]) for i, shape in enumerate(shapes)]
    )


@pytest.mark.parametrize("seed", range(2))
def test_indices_out_of_range_are_clamped_filled_or_dropped(seed):
    random, cases = np.random.default_rng(seed), []

    def index(x, rows, values, i):
        window = lax.dynamic_slice(x, (i, -i), [-(-size // 2) for size in x.shape])
        return [
            x[rows],
            x.at[rows].get(mode="fill"),
            x.T[:, rows],
            x[i],
            window,
            lax.dynamic_update_slice(x, 2 * window, (-i, i)),
            x.at[rows].add(values),
            x.at[rows].max(values, mode="clip"),
            x.at[rows].set(1.0),
            x.at[rows].apply(lambda entry: 1 - entry / 2),
            x.at[rows].apply(lambda entry: entry),
            x.at[:, i].set(7.0),
            jax.vmap(lambda row, i: (row[i], row.at[i].add(1.0)))(values, rows),
        ]

    for _ in range(4):
        shape, (count,) = draw_shape(random, 2), draw_shape(random, 1)
        rows = random.integers(-2 * shape[0], 2 * shape[0], count)
        cases.append(
            (
                index,
                [
                    draw(random, shape),
                    rows,
                    draw(random, (count, shape[1])),
                    random.integers(-9, 25),
                ],
            )
        )
    check(cases)


def test_reductions_and_products():
    random, cases = np.random.default_rng(3), []

    def reduce(x, flags, counts):
        found = [
            f(x, axis)
            for f in (jnp.sum, jnp.max, jnp.argmax, jnp.nanargmin)
            for axis in (0, 1, None)
        ]
        return (
            found,
            flags.any(0),
            flags.all(),
            counts.prod(1),
            counts.min(0),
            lax.cummax(counts, 1, True),
        )

    def multiply(a, b):
        return jnp.einsum("bik,bkj->bij", a, b), jnp.einsum("bik,bkj->ji", a, b), a[0] @ b[0, :, 0]

    for _ in range(4):
        shape, (batch, i, k, j) = draw_shape(random, 2), draw_shape(random, 4)
        x = np.where(random.uniform(size=shape) < 0.02, np.nan, draw(random, shape))
        cases.append((reduce, [x, draw(random, shape, bool), draw(random, shape, np.int32)]))
        cases.append((multiply, [draw(random, (batch, i, k)), draw(random, (batch, k, j))]))
    check(cases)


@pytest.mark.parametrize("size", [3, 17])
def test_linear_algebra_and_lookup_tables(size):
    random = np.random.default_rng(size)
    a, b = draw(random, (9, size, size)), draw(random, (9, size, 2))
    square = a @ a.mT + np.eye(size)

    def solve_triangles(a, b):
        return [
            lax.linalg.triangular_solve(
                a, b if left else b.T, left_side=left, lower=lower, transpose_a=left != lower
            )
            for left in (False, True)
            for lower in (False, True)
        ]

    check(
        [
            (jnp.linalg.solve, [a + 10 * np.eye(size)[::-1], b]),
            (jnp.linalg.cholesky, [np.stack([square[0], -square[1]])]),
            (solve_triangles, [square[0], b[0]]),
            (jnp.interp, [b[:, 0, 0], np.sort(b[0, :, 0]), b[0, :, 1]]),
        ]
    )


@pytest.mark.parametrize("shape", [(), (3,), (10,), (10, 17)])
def test_loops_and_branches_keep_old_values_apart_from_new_ones(shape):
    def scan(x, rows):
        def step(carry, row):
            return (carry[1], jnp.tanh(carry[0] + row)), (carry[0] * row, row.sum(), 0.0)

        return [
            lax.scan(step, (x, 2 * x), rows[:length], reverse=length % 2 == 1)
            for length in (0, 2, 9, 21)
        ]

    def loop(x, rows, count):
        def step(carry):
            i, a, b, log, _ = carry
            b = lax.switch(
                i % 4 - 1, [lambda: b, lambda: a + b.sum(), lambda: rarely(jnp.flip, a) * 0.5]
            )
            return i + 1, b, a + log[i - 1], log.at[i].set(a + log[0]), a

        return lax.while_loop(lambda carry: carry[0] < count, step, (0, x, x, rows, x)), rows + x[
            None
        ]

    def nested(x, rows):
        def outer(_, carry):
            return lax.fori_loop(
                0, 30, lambda i, y: y + 0.01 * jnp.sin(carry + rows[i % 21]), carry
            )

        return lax.fori_loop(0, 3, outer, x)

    random = np.random.default_rng(4)
    x, rows = draw(random, shape), draw(random, (21, *shape))
    check([(scan, [x, rows]), (loop, [x, rows, 0]), (loop, [x, rows, 7]), (nested, [x, rows])])


@pytest.mark.parametrize("batch", [(3,), (40,), (40, 2)])
def test_each_member_of_a_batch_leaves_a_loop_in_its_own_round(batch):
    def halve(x, least):
        return lax.while_loop(
            lambda at: at[0].sum() > least, lambda at: (at[0] / 2, at[1] + 1), (x, 0)
        )

    for _ in batch:
        halve = jax.vmap(halve, (0, None))
    check([(halve, [np.random.default_rng(5).lognormal(0, 3, (*batch, 2)), 0.5])])


def test_a_product_that_skips_zeros_is_the_same_and_hides_no_nan_of_the_user():
    random = np.random.default_rng(5)
    a, b = draw(random, (17, 21)) * draw(random, (17, 21), bool), draw(random, (21, 40))
    found = jax.jit(functools.partial(call_natively, jnp.matmul, wanted=True))(a, b)[0]
    assert_allclose(found, a @ b, atol=1e-12)
    b[3, 5] = np.nan
    check([(jnp.matmul, [a, b])])


def test_batches_of_batches():
    def call(x, y):
        return call_natively(lambda x, y: jnp.cumsum(x) * y, x, y, wanted=True)[0]

    x, y = np.arange(60.0).reshape(20, 3), np.arange(5.0)
    found = jax.jit(jax.vmap(jax.vmap(call, (1, None)), (None, 0)))(x, y)
    assert_array_equal(found, y[:, None, None] * np.cumsum(x, 0).T)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (jnp.sort, "primitive sort"),
        (lambda x: x.astype(np.float16) + 1, "float16"),
        (lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, (0,)), "primitive reduce"),
    ],
)
def test_what_is_not_known_runs_in_xla_or_is_named(function, words, caplog):
    x = np.array([3.0, 1.0, 2.0])
    with caplog.at_level("INFO", "ddpjax"):
        found, is_native = jax.jit(functools.partial(call_natively, function))(x)
    assert not is_native and words in caplog.text
    assert_array_equal(found, jax.jit(function)(x))
    with pytest.raises(NativeCodeError, match=words):
        jax.jit(functools.partial(call_natively, function, wanted=True))(x)
