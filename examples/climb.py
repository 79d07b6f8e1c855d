"""The least time to climb, with thrust and drag from tables. Writes climb.png.

The problem is that of Bryson, Desai and Hoffman (1969), for an aircraft that is made up.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ddpjax

jax.config.update("jax_enable_x64", True)

STEPS, GRAVITY, AREA, SOUND = 40, 9.807, 49.0, 310.0
THRUST = ddpjax.lookup_table(  # in kN, by Mach number and km of height
    ([0, 0.4, 0.8, 1.2, 1.6, 2.0], [0, 4, 8, 12, 16, 20]),
    [
        [120, 84, 55, 33, 17, 8],
        [126, 90, 60, 36, 19, 9],
        [146, 108, 74, 45, 24, 11],
        [160, 134, 98, 62, 33, 16],
        [156, 152, 124, 82, 45, 21],
        [140, 150, 138, 98, 55, 26],
    ],
)
DRAG = ddpjax.lookup_table(  # the coefficient with no lift, by Mach number
    [0, 0.8, 0.9, 1.0, 1.2, 1.6, 2.0], [0.013, 0.013, 0.015, 0.031, 0.041, 0.037, 0.035]
)


def dynamics(x, lift, time, q):
    """The state is height, speed and the angle of the path. The control is the lift coefficient."""
    height, speed, angle = x
    pressure = 0.5 * 1.225 * jnp.exp(-height / 8440) * speed**2
    thrust = 1000 * THRUST(speed / SOUND, height / 1000)
    drag = pressure * AREA * (DRAG(speed / SOUND) + 0.2 * lift**2)
    return jnp.array(
        [
            speed * jnp.sin(angle),
            (thrust - drag) / q["mass"] - GRAVITY * jnp.sin(angle),
            (pressure * AREA * lift / q["mass"] - GRAVITY * jnp.cos(angle)) / speed,
        ]
    )


def build(mass=17_000.0):
    """The problem, and guesses for its controls and states."""
    start, end = np.array([100.0, 150.0, 0.0]), np.array([16_000.0, 400.0, 0.0])
    problem = ddpjax.Problem(
        loss=lambda x, lift, t, q: 0.0,
        transition=ddpjax.runge_kutta(dynamics, lambda q: q["time"] / STEPS),
        initial_state=start,
        horizon=STEPS,
        control_bounds=(-0.4, 0.6),
        state_bounds=([100, 50, -1.2], [20_000, 620, 1.2]),
        terminal_state=end,
        terminal_loss=lambda x, q: q["time"],
        params={"time": 300.0, "mass": mass},
        free_params={"time": (50, 600)},
    )
    return problem, np.full(STEPS, 0.15), np.linspace(start, end, STEPS + 1)


if __name__ == "__main__":
    problem, guess, line = build()
    solution = ddpjax.solve(problem, guess, states=line)
    assert solution.success
    print(f"at 16 km after {solution.objective:.1f} s")
    mach, km = np.meshgrid(np.linspace(0.3, 2, 60), np.linspace(0, 18, 60))
    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    figure.colorbar(axes.contourf(mach, km, THRUST(mach, km), cmap="Blues"), label="thrust (kN)")
    axes.plot(solution.states[:, 1] / SOUND, solution.states[:, 0] / 1000, ".-", color="orangered")
    axes.set(xlabel="Mach number", ylabel="height (km)")
    figure.savefig("climb.png")
