"""Swing up a pendulum that MuJoCo simulates, with a joint limit. Writes mjx_pendulum.png.

Needs the extra `mjx`. The engine's constraint solver is a `while_loop`, which JAX differentiates
forwards only; ddpjax needs no more.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mujoco
import numpy as np
from mujoco import mjx

import ddpjax

jax.config.update("jax_enable_x64", True)

STEPS, DT, STOP = 60, 0.04, -0.5
model = mjx.put_model(
    mujoco.MjModel.from_xml_string(f"""
    <mujoco>
      <compiler angle="radian"/>
      <option timestep="{DT}"/>
      <worldbody><body>
        <joint name="hinge" axis="0 1 0" range="{STOP} 4" damping="0.02" solreflimit="0.1 1"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.03" mass="1" contype="0"/>
      </body></worldbody>
      <actuator><motor joint="hinge"/></actuator>
    </mujoco>""")
)
at_rest = mjx.make_data(model)


def step(x, torque, t):
    reached = mjx.step(model, at_rest.replace(qpos=x[:1], qvel=x[1:], ctrl=torque))
    return jnp.concatenate([reached.qpos, reached.qvel])


problem = ddpjax.Problem(
    loss=lambda x, torque, t: DT * torque @ torque,
    transition=step,
    initial_state=np.zeros(2),
    horizon=STEPS,
    terminal_loss=lambda x: 100 * (x[0] - np.pi) ** 2 + 10 * x[1] ** 2,
    control_bounds=(-2.2, 2.2),
)
solution = ddpjax.solve(problem, np.zeros((STEPS, 1)))
angles = solution.states[:, 0]
print(f"{solution.message} The swing ends at {angles[-1]:.3f}, and turns at {angles.min():.3f}.")
assert solution.success and abs(angles[-1] - np.pi) < 0.05

figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
time = DT * np.arange(STEPS + 1)
upper.plot(time, angles)
upper.axhline(STOP, color="0.6")
upper.set(ylabel="angle (rad)")
lower.stairs(solution.controls[:, 0], time)
lower.set(xlabel="time (s)", ylabel="torque (N m)")
figure.savefig("mjx_pendulum.png")
