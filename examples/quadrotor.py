"""Fly a planar quadrotor past obstacles in gusts, planning at 20 Hz. Writes quadrotor.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ddpjax

jax.config.update("jax_enable_x64", True)

OBSTACLES = np.array([[2.0, 0.3, 0.6], [4.0, -0.5, 0.7]])  # x, height and radius
GOAL, HOVER, MARGIN = np.array([6.0, 0, 0, 0, 0, 0]), 9.81 / 2, 0.1


def dynamics(x, thrusts, time):
    """1 kg, with two rotors. The state is position, height and tilt, and their rates."""
    lift = thrusts.sum()
    accelerations = -lift * jnp.sin(x[2]), lift * jnp.cos(x[2]) - 9.81, 10 * jnp.diff(thrusts)[0]
    return jnp.concatenate([x[3:], jnp.stack(accelerations)])


def intrusion(x):
    return OBSTACLES[:, 2] - jnp.linalg.norm(x[None, :2] - OBSTACLES[:, :2], axis=1)


def distance(x):
    return jnp.sum(np.array([1, 1, 2, 0.5, 0.5, 0.1]) * (x - GOAL) ** 2)


problem = ddpjax.Problem(
    loss=lambda x, thrusts, t: distance(x) + 0.2 * jnp.sum((thrusts - HOVER) ** 2),
    transition=ddpjax.runge_kutta(dynamics, dt=0.05),
    initial_state=np.zeros(6),
    horizon=30,
    terminal_loss=lambda x: 10 * distance(x),
    control_bounds=(0, 9),
    inequality=lambda x, thrusts, t: intrusion(x) + MARGIN,
)
# A gust can push it into the margin, from where a hard limit could not be kept.
soft, guess = ddpjax.with_soft_constraints(problem, np.full((30, 2), HOVER), inequality=1e3)
controller = ddpjax.Controller(soft, guess, max_iterations=15)

gusts, move = np.random.default_rng(0).normal(0, 0.05, (120, 2)), jax.jit(problem.transition)
path, plan = [problem.initial_state], controller.start()
for gust in gusts:
    command, plan = controller.step(plan, path[-1])
    path.append(move(path[-1], command.control.control, 0) + np.r_[0, 0, 0, gust, 0])

path = np.array(path)
clearance, missed = -jax.vmap(intrusion)(path).max(), np.linalg.norm(path[-1, :2] - GOAL[:2])
print(f"cleared the obstacles by {clearance:.2f} m, and ended {missed:.2f} m from the goal")
assert clearance > 0 and missed < 0.3
figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
for x, height, radius in OBSTACLES:
    axes.add_patch(plt.Circle((x, height), radius, color="0.8"))
x, height, tilt = path[:60:3, :3].T
arms = np.array([[-0.12], [0.12]])
axes.plot(*path[:, :2].T)
axes.plot(x + arms * np.cos(tilt), height + arms * np.sin(tilt), color="black")
axes.set(aspect="equal", xlabel="position (m)", ylabel="height (m)")
figure.savefig("quadrotor.png")
