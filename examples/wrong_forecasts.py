"""Operate under wrong forecasts, beside perfect foresight. Writes wrong_forecasts.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import ddpjax

jax.config.update("jax_enable_x64", True)
STEPS, WINDOW = 60, 12
usual = 2 + 1.5 * jnp.sin(2 * jnp.pi * jnp.arange(STEPS + WINDOW) / 12)
real = usual * jnp.exp(0.4 * jax.random.normal(jax.random.key(0), usual.shape))

problem = ddpjax.Problem(
    loss=lambda x, p, t, inflow: (p - 2.2) ** 2 + 0.005 * (x - 5) ** 2,
    transition=lambda x, p, t, inflow: x + inflow[t] - p,
    initial_state=5.0,
    horizon=WINDOW,
    control_bounds=(0, jnp.inf),
    state_bounds=(0, 10),
)


def forecast(k):
    """This month's inflow is known; later ones are taken to be the usual."""
    return usual[k + jnp.arange(WINDOW)].at[0].set(real[k])


operated = ddpjax.receding_horizon(problem, jnp.ones(WINDOW), STEPS, forecast=forecast)
ideal = ddpjax.solve(problem.replace(horizon=STEPS, params=real), jnp.ones(STEPS))

print(f"loss {operated.objective:.2f} under forecasts, {ideal.objective:.2f} with foresight")
assert (operated.status == ddpjax.Status.CONVERGED).all() and ideal.objective < operated.objective
figure, (top, bottom) = plt.subplots(2, sharex=True)
for run, label in ((operated, "wrong forecasts"), (ideal, "perfect foresight")):
    top.plot(run.states, label=label)
    bottom.stairs(run.controls, baseline=None)
top.set(ylabel="storage")
top.legend()
bottom.set(xlabel="month", ylabel="release")
figure.savefig("wrong_forecasts.png")
