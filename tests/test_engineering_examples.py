"""A staged launch, a DAE reactor and a climb: against IPOPT on the same steps, and differences."""

import runpy
from pathlib import Path

import casadi as ca
import jax
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax
from benchmarks.case import runge_kutta_step

matplotlib.use("agg")
pytestmark = pytest.mark.slow


def load(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def run_ipopt(opti, loss):
    opti.minimize(loss)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, options)
    return opti.solve().value(loss)


def add_variable(opti, guess, low=-np.inf, high=np.inf):
    """With a column for each step."""
    guess, low, high = (np.atleast_2d(one).T for one in np.broadcast_arrays(guess, low, high))
    size = np.maximum(np.abs(guess).max(1, keepdims=True), 1) + 0 * guess
    scaled = opti.variable(*guess.shape)
    opti.set_initial(scaled, guess / size)
    opti.subject_to(opti.bounded(ca.vec(low / size), ca.vec(scaled), ca.vec(high / size)))
    return scaled * size


def follow(opti, rates, x, controls, duration):
    steps, own = controls.numel(), [ca.MX.sym("v", size) for size in (x.shape[0], 1, 1)]
    reached = runge_kutta_step(lambda x: rates(x, own[1]), own[0], own[2] / steps)
    step = ca.Function("step", own, [reached]).map(steps)
    opti.subject_to(step(x[:, :-1], controls.T, duration) == x[:, 1:])


def check(objective_of, at, right):
    """Under jit, with the derivative beside central differences."""
    run = jax.jit(jax.value_and_grad(objective_of))
    (value, slope), above, below = (run(at * share) for share in (1, 1.0001, 0.9999))
    assert_allclose(value, right, rtol=1e-6)
    assert_allclose(slope, (above[0] - below[0]) / (2e-4 * at), rtol=2e-3)
    assert abs(slope * at / value) > 1e-3


def test_the_staged_launch():
    def fly(x, pitch, thrust, exhaust, drag):
        along, up = (thrust * ca.cos(pitch) - drag * x[1], thrust * ca.sin(pitch) - drag * x[2])
        rise = up / x[3] - 9.807 + x[1] ** 2 / 6.371e6
        return ca.vertcat(x[2], along / x[3], rise, -thrust / exhaust)

    def in_air(x, pitch):
        density, speed = 1.225 * ca.exp(-x[0] / 8440), ca.sqrt(ca.sumsqr(x[1:3]) + 1)
        return ca.vertcat(
            fly(x, pitch, 2.1e6, 2750, 1.8 * density * speed), density * speed**3 / 1e9
        )

    opti, inf, start = ca.Opti(), np.inf, [0, 0, 0, 117e3, 0]
    low = np.tile([0, -inf, -inf, 32e3, -inf], (26, 1))
    low[0] = -inf
    a = add_variable(opti, np.linspace(start, [5e4, 2e3, 1e3, 32e3, 4], 26), low)
    line = np.linspace([5e4, 2e3, 1e3, 25e3], [185e3, 7797, 0, 6e3], 26)
    b = add_variable(opti, line, [0, -inf, -inf, 2e3])
    pitches = [
        add_variable(opti, np.linspace(*ends, 25), -1.57, 1.57) for ends in ((1.5, 0.6), (0.5, 0))
    ]
    burns = add_variable(opti, [100, 280], 10, [200, 500])
    follow(opti, in_air, a, pitches[0], burns[0])
    follow(opti, lambda x, pitch: fly(x, pitch, 2.6e5, 4100, 0), b, pitches[1], burns[1])
    opti.subject_to([a[:, 0] == start, a[4, -1] <= 4, b[:, 0] == ca.vertcat(a[:3, -1], 25e3)])
    opti.subject_to(b[:3, -1] == ca.DM([185e3, 7797, 0]))
    build = load("staged_launch")["build"]
    check(lambda heat: build(heat).solve().objective, 4.0, run_ipopt(opti, -b[3, -1]))


def test_the_reactor():
    """IPOPT has the collocation points and the algebraic variables as its own."""
    nodes = ca.collocation_points(3, "radau")
    derivative, opti, x = ca.collocation_coeff(nodes)[0], ca.Opti(), ca.DM([1, 0])
    for kelvin in ca.vertsplit(add_variable(opti, np.full(20, 320.0), 290, 380)):
        rate, decay, pairing = (
            at * ca.exp(energy * (1 / 330 - 1 / kelvin))
            for at, energy in ((2, 2500), (0.2, 5000), (3, -2000))
        )
        inner, monomer = add_variable(opti, np.full((3, 2), 0.5)), add_variable(opti, [0.3] * 4).T
        points, made = ca.horzcat(x, inner), rate * monomer[1:]
        opti.subject_to(monomer + 2 * pairing * monomer**2 == points[0, :])
        opti.subject_to(points @ derivative == 0.1 * ca.vertcat(-made, made - decay * inner[1, :]))
        opti.subject_to(rate * monomer[0] <= 0.8)
        x = inner[:, -1]
    build = load("dae_reactor")["build"]
    check(lambda most: ddpjax.solve(*build(most)).objective, 0.8, run_ipopt(opti, -x[1]))


def test_the_climb():
    """CasADi evaluates B-splines of its own, through the same control points."""
    example = load("climb")
    surface, curve = example["THRUST"], example["DRAG"]
    knots = [
        list(start + width * np.arange(-3, count + 1))
        for start, width, count in zip(*surface[:2], surface.points.shape, strict=True)
    ]
    thrust = ca.Function.bspline("thrust", knots, surface.points.ravel("F"), [3, 3], 1, {})
    machs = curve.start + curve.width * np.arange(len(curve.coefficients))
    drag = ca.interpolant("drag", "bspline", [machs], np.asarray(curve(machs)))

    def rates(x, lift):
        force, mach = 0.5 * 1.225 * ca.exp(-x[0] / 8440) * x[1] ** 2 * 49, x[1] / 310
        push = 1e3 * thrust(ca.vertcat(mach, x[0] / 1e3)) - force * (drag(mach) + 0.2 * lift**2)
        turn = (force * lift / 17e3 - 9.807 * ca.cos(x[2])) / x[1]
        return ca.vertcat(x[1] * ca.sin(x[2]), push / 17e3 - 9.807 * ca.sin(x[2]), turn)

    opti, (_, guess, line) = ca.Opti(), example["build"]()
    inner = add_variable(opti, line[1:-1], [100, 50, -1.2], [2e4, 620, 1.2])
    time, x = add_variable(opti, 300, 50, 600), ca.horzcat(line[0], inner, line[-1])
    follow(opti, rates, x, add_variable(opti, guess, -0.4, 0.6), time)

    def find_time(mass):
        return ddpjax.solve(*example["build"](mass)[:2], states=line).objective

    check(find_time, 17e3, run_ipopt(opti, time))
