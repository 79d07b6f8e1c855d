"""Launch to orbit with two stages, in two phases of free duration. Writes staged_launch.png.

The first stage flies through the air, and has one more state: the heat that it takes up. The
vehicle is made up.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ddpjax

jax.config.update("jax_enable_x64", True)

STEPS, RADIUS, GRAVITY = 25, 6.371e6, 9.807
FIRST, SECOND = (2.1e6, 2750.0), (2.6e5, 4100.0)  # thrust in N, and exhaust speed in m/s
SECOND_MASS = 25_000.0  # kg. The empty first stage has 7,000 more.


def fly(x, pitch, stage, drag=0.0):
    """Height, forward speed, rate of climb and mass. `drag` is a force for each m/s."""
    (_, forward, up, mass), (thrust, exhaust) = x, stage
    return [
        up,
        (thrust * jnp.cos(pitch) - drag * forward) / mass,
        (thrust * jnp.sin(pitch) - drag * up) / mass - GRAVITY + forward**2 / RADIUS,
        -thrust / exhaust,
    ]


def in_air(x, pitch, time, q):
    density, speed = 1.225 * jnp.exp(-x[0] / 8440), jnp.sqrt(x[1] ** 2 + x[2] ** 2 + 1)
    return jnp.array([*fly(x[:4], pitch, FIRST, 1.8 * density * speed), 1e-9 * density * speed**3])


def in_vacuum(x, pitch, time, q):
    return jnp.array(fly(x, pitch, SECOND))


def build(most_heat=4.0):
    """The most mass in a circular orbit at 185 km. The heat is in GJ/m²."""
    first = ddpjax.Problem(
        loss=lambda x, pitch, t, q: 0.0,
        transition=ddpjax.runge_kutta(in_air, lambda q: q["first burn"] / STEPS),
        initial_state=[0.0, 0.0, 0.0, 117_000.0, 0.0],
        horizon=STEPS,
        control_bounds=(-1.57, 1.57),
        state_bounds=([0, -np.inf, -np.inf, 32_000, -np.inf], np.inf),
        terminal_inequality=lambda x, q: x[4] - q["most heat"],
        params={"first burn": 100.0, "most heat": most_heat},
        free_params={"first burn": (10, 200)},
    )
    second = ddpjax.Problem(
        loss=lambda x, pitch, t, q: 0.0,
        transition=ddpjax.runge_kutta(in_vacuum, lambda q: q["second burn"] / STEPS),
        initial_state=[5e4, 2000.0, 1000.0, SECOND_MASS],
        horizon=STEPS,
        control_bounds=(-1.57, 1.57),
        state_bounds=([0, -np.inf, -np.inf, 2000], np.inf),
        terminal_loss=lambda x, q: -x[3],
        terminal_equality=lambda x, q: x[:3] - jnp.array([185e3, 7797.0, 0.0]),
        params={"second burn": 280.0},
        free_params={"second burn": (10, 500)},
    )

    def drop_first_stage(x, q):
        return jnp.append(x[:3], SECOND_MASS)

    return ddpjax.Phases(
        [
            ddpjax.Phase(first, np.linspace(1.5, 0.6, STEPS)),
            ddpjax.Phase(second, np.linspace(0.5, 0.0, STEPS), reset=drop_first_stage),
        ]
    )


if __name__ == "__main__":
    launch = build().solve()
    assert launch.success
    print(f"{-launch.objective:.0f} kg in orbit")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    start = 0.0
    for phase, name in zip(launch.phases, ("first burn", "second burn"), strict=True):
        times = np.linspace(start, start := start + launch.params[name], STEPS + 1)
        axes[0].plot(times, phase.states[:, 0] / 1000, label=name)
        axes[1].plot(times, phase.states[:, 3] / 1000)
        axes[2].stairs(np.degrees(phase.controls), times, baseline=None)
    for one, label in zip(axes, ("height (km)", "mass (t)", "pitch (°)"), strict=True):
        one.set(xlabel="time (s)", ylabel=label)
    axes[0].legend()
    figure.savefig("staged_launch.png")
