"""Each check gives what ddpjax found and what is right, in the precision that is in use."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import ddpjax

from ..reference import CASES

WEIGHTS, CAP = 1 + np.arange(12) % 4, 1.2
A, B = np.array([[1.0, 0.3], [0.0, 1.05]]), np.array([[0.0], [0.5]])
Q, R, START = np.array([[1.0, 0.1], [0.1, 0.2]]), np.array([[0.3]]), np.array([1.0, -0.5])
NOISE = np.array([[0.3, 0.1], [-0.3, -0.1]])


def _get_objective(found):
    return jnp.where(found.success, found.objective, jnp.nan)


def _solve_case(name, solve):
    case = CASES[name]()
    return _get_objective(solve(case.problem(), jnp.asarray(case.guess))), case.optimum


def linear():
    return _solve_case("ten-reservoir", jax.jit(ddpjax.solve))


def nonlinear():
    return _solve_case("HYDROELS", jax.jit(ddpjax.solve))


def outside_jit():
    return _solve_case("four-reservoir-2", ddpjax.solve)


def state_sharing():
    """The most of Σ wₜ log pₜ, where the p add up to a supply and none is above a cap."""
    return ddpjax.Problem(
        lambda x, p, t, params: -jnp.asarray(WEIGHTS)[t] * jnp.log(p[0]),
        lambda x, p, t, params: x + p,
        [0.0],
        len(WEIGHTS),
        control_bounds=(0.0, CAP),
        terminal_equality=lambda x, params: x - params["supply"],
        params={"supply": 1.0},
    )


def fill_with_water(supplies):
    """Its least losses and their slopes. Each p is its weight times one level, up to the cap."""
    levels = np.r_[0, np.sort(CAP / np.unique(WEIGHTS))]
    level = np.interp(supplies, np.minimum(np.outer(levels, WEIGHTS), CAP).sum(1), levels)
    return -np.log(np.minimum(np.outer(level, WEIGHTS), CAP)) @ WEIGHTS, -1 / level


def active_set():
    """With a price in place of the supply."""
    problem = state_sharing().replace(terminal_equality=None, terminal_loss=lambda x, _: 2 * x[0])
    found = jax.jit(functools.partial(ddpjax.solve, method=ddpjax.ActiveSet()))(
        problem, jnp.ones((12, 1))
    )
    best = np.minimum(WEIGHTS / 2, CAP)
    return _get_objective(found), np.sum(2 * best - WEIGHTS * np.log(best))


def gradients():
    """Of the plan's loss, so that they go through the derivative of the plan."""

    def find_loss(supply):
        found = ddpjax.solve(state_sharing().replace(params={"supply": supply}), jnp.ones((12, 1)))
        return -jnp.sum(WEIGHTS * jnp.log(found.controls[:, 0]))

    supplies = np.array([3.0, 6.0, 10.0, 13.0])
    return jax.jit(jax.vmap(jax.grad(find_loss)))(supplies), fill_with_water(supplies)[1]


def ensemble():
    """The last member has no feasible plan, and must say so."""
    supplies = np.r_[np.linspace(1, 11, 499), 20]
    with warnings.catch_warnings(action="ignore", category=ddpjax.SolveWarning):
        found = ddpjax.solve_ensemble(state_sharing(), jnp.ones((12, 1)), {"supply": supplies})
    losses = np.where(found.status == ddpjax.Status.INFEASIBLE, np.inf, _get_objective(found))
    return losses, np.r_[fill_with_water(supplies[:-1])[0], np.inf]


def _state_regulator(horizon, find_noise, params=None):
    return ddpjax.Problem(
        lambda x, p, t, params: x @ Q @ x + p @ R @ p,
        lambda x, p, t, params: A @ x + B @ p + find_noise(t, params),
        START,
        horizon,
        terminal_loss=lambda x, params: 2 * x @ x,
        params=params or {},
    )


def _run_riccati_recursion(steps):
    """The first gain and curvature, and the curvature after each step."""
    curvature, later = 2 * np.eye(2), []
    for _ in range(steps):
        gain = -np.linalg.solve(R + B.T @ curvature @ B, B.T @ curvature @ A)
        curvature, later = Q + A.T @ curvature @ (A + B @ gain), [curvature, *later]
    return gain, curvature, later


def controllers():
    """Twenty plants, for five steps each."""
    controller = ddpjax.Controller(_state_regulator(10, lambda *_: 0), jnp.zeros((10, 1)))

    def step(carry, _):
        command, plan = controller.step(*carry)
        moved = jnp.matmul(A, carry[1], precision="highest") + B[:, 0] * command.control
        return (plan, moved), None

    starts = np.random.default_rng(0).uniform(1, 2, (20, 2))
    run = jax.vmap(lambda x: jax.lax.scan(step, (controller.start(), x), length=5)[0][1])
    closed_loop = np.linalg.matrix_power(A + B @ _run_riccati_recursion(10)[0], 5)
    return jax.jit(run)(starts), starts @ closed_loop.T


def tree():
    """Each step sees its own noise, and cannot undo the part that B does not reach."""
    nodes = ddpjax.Tree.branching(2, 2, 2, 2)
    params = {"noise": NOISE[np.arange(len(nodes)) % 2]}
    problem = _state_regulator(nodes, lambda t, params: params["noise"][t], params)
    _, first, later = _run_riccati_recursion(4)
    left = sum(V - V @ B @ np.linalg.solve(R + B.T @ V @ B, B.T @ V) for V in later)
    found = jax.jit(ddpjax.solve)(problem, jnp.zeros((len(nodes), 1)))
    return _get_objective(found), START @ first @ START + NOISE[0] @ left @ NOISE[0]


def fitted_policy():
    problem = _state_regulator(3, lambda t, params: params["noise"])
    policy = ddpjax.train_policy(problem, np.zeros((3, 1)), NOISE[None], effort=256)
    gain, first, later = _run_riccati_recursion(3)
    wanted = (gain @ START)[0], START @ first @ START + NOISE[0] @ sum(later) @ NOISE[0]
    return [policy(START, 0)[0], policy.value(START, 0)], wanted


def policy_by_cuts():
    """A lake whose numbers are all whole, so that a grid of whole storages has the optimum."""
    prices, inflows, grid = np.array([1.0, 3.0, 1.5, 4.0]), np.array([0, 2, 6]), np.arange(7)
    problem = ddpjax.Problem(
        lambda x, p, t, params: -jnp.asarray(prices)[t] * p[0],
        lambda x, p, t, params: x + params["noise"] - p.sum(),
        [3.0],
        4,
        terminal_loss=lambda x, params: -2 * x[0],
        control_bounds=(0.0, np.array([4.0, np.inf])),
        state_bounds=(0.0, 6.0),
    )
    policy = ddpjax.train_policy(problem, np.zeros((4, 2)), inflows[None], sees_noise=True)
    value, releases = -2.0 * grid, np.arange(5)
    for price in prices[::-1]:
        left = grid[:, None, None] + inflows[:, None] - releases
        losses = np.where(left >= 0, value[np.clip(left, 0, 6)] - price * releases, np.inf)
        value = losses.min(-1).mean(-1)
    first = policy.decide(np.array([3.0]), 0, 2.0).value
    return [policy.bound, first], [value[3], losses[3, 1].min()]


def river():
    """A model file: its plan, and that plan's releases through the simulator."""
    from ddpjax import reservoirs

    model = reservoirs.load("four-reservoir-2")
    plan = model.solve()
    releases = dict(zip(model.names, np.asarray(plan.solution.controls).T, strict=True))
    return [plan.benefit, model.simulate(releases).benefit], [308.2915] * 2


# The slowest come first, since they run side by side.
CHECKS = {
    function.__name__: function
    for function in (
        *(controllers, fitted_policy, active_set, ensemble, gradients, policy_by_cuts, river),
        *(nonlinear, linear, tree, outside_jit),
    )
}
NEEDS = {
    "river": "babel charset_normalizer jinja2 matplotlib openpyxl pandas pint pydantic".split()
}
# Of the largest right value. They are 100 and 30 times the solver's default tolerances.
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}


def measure_error(name, precision):
    with jax.enable_x64(precision == "float64"):
        found, wanted = (np.asarray(one, float) for one in CHECKS[name]())
    errors = np.abs(np.subtract(found, wanted, where=found != wanted, out=np.zeros_like(wanted)))
    return errors.max() / np.abs(wanted[np.isfinite(wanted)]).max()
