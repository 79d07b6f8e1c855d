"""Swing a pole up from a cart, with a limited force. Writes cart_pole.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import ddpjax

jax.config.update("jax_enable_x64", True)


def dynamics(x, force, time):
    """A cart of 1 kg, and 0.3 kg on a pole of 0.5 m. The angle is 0 where it hangs."""
    _, angle, speed, spin = x
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    acceleration = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    return jnp.stack([speed, spin, acceleration, -(acceleration * cos + 9.81 * sin) / 0.5])


problem = ddpjax.Problem(
    loss=lambda x, force, t: 0.05 * force**2,
    transition=ddpjax.runge_kutta(dynamics, dt=0.05),
    initial_state=jnp.zeros(4),
    horizon=50,
    control_bounds=(-8, 8),
    terminal_state=jnp.array([0, jnp.pi, 0, 0]),
)
solution = ddpjax.solve(problem, jnp.zeros(50))

print(f"effort {solution.objective:.3f} after {solution.iterations} iterations")
assert solution.success
figure, (top, bottom) = plt.subplots(2, sharex=True)
top.plot(0.05 * jnp.arange(51), solution.states[:, :2], label=["position (m)", "angle (rad)"])
top.legend()
bottom.stairs(solution.controls, 0.05 * jnp.arange(51), baseline=None)
bottom.set(xlabel="time (s)", ylabel="force (N)")
figure.savefig("cart_pole.png")
