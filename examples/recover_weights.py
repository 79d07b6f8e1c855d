"""Recover an operator's priorities from the releases observed. Writes recover_weights.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import ddpjax

jax.config.update("jax_enable_x64", True)
months = jnp.arange(24)
inflow, demand = 2 + 1.8 * jnp.sin(months / 2), 2 - jnp.sin(months / 2)


def loss(x, p, t, weights):
    return (p - demand[t]) ** 2 + weights[0] * (x - 6) ** 2 + weights[1] * (p - inflow[t]) ** 2


def releases(log_weights):
    problem = ddpjax.Problem(
        loss,
        lambda x, p, t, _: x + inflow[t] - p,
        initial_state=5.0,
        horizon=24,
        control_bounds=(0.5, 2.6),
        state_bounds=(0, 10),
        params=jnp.exp(log_weights),
    )
    plan = ddpjax.solve(problem, jnp.ones(24)).controls
    return plan, plan


slopes_and_releases = jax.jit(jax.jacfwd(releases, has_aux=True))
true, estimate = jnp.array([0.05, 0.4]), jnp.log(jnp.array([0.3, 1.0]))
observed, first = slopes_and_releases(jnp.log(true))[1], slopes_and_releases(estimate)[1]
for _ in range(12):  # Gauss-Newton
    slopes, fitted = slopes_and_releases(estimate)
    estimate += jnp.clip(jnp.linalg.lstsq(slopes, observed - fitted)[0], -1, 1)

print(f"true weights {true}, recovered {jnp.exp(estimate).round(4)}")
assert jnp.allclose(jnp.exp(estimate), true, rtol=1e-3)
plt.plot(months, observed, "o", months, first, ":", months, fitted)
plt.gca().set(xlabel="month", ylabel="release")
plt.legend(["observed", "first guess", "fitted"])
plt.savefig("recover_weights.png")
