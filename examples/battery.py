"""Trade with a battery for ever, under a price that wanders. Writes battery.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ddpjax

jax.config.update("jax_enable_x64", True)
SHOCKS = np.array([-1.5, -0.5, 0.5, 1.5])


def loss(x, p, t, params):
    """Power is bought at today's price, and wears the battery."""
    return x["price"] * p + 0.5 * p**2


def transition(x, p, t, params):
    return {"charge": x["charge"] + p, "price": 5 + 0.7 * (x["price"] - 5) + params["noise"]}


start = {"charge": 2.0, "price": 5.0}
problem = ddpjax.Problem(
    loss,
    transition,
    start,
    horizon=1,
    control_bounds=(-1.0, 1.0),
    state_bounds=({"charge": 0.0, "price": None}, {"charge": 4.0, "price": None}),
)
policy = ddpjax.train_policy(problem, np.zeros(1), SHOCKS[None], periodic=True)


def trade(decide):
    def step(x, shock):
        p = decide(x)
        return transition(x, p, 0, {"noise": shock}), loss(x, p, 0, None)

    shocks = np.random.default_rng(0).choice(SHOCKS, 2000)
    return -jax.lax.scan(step, jax.tree.map(jnp.float64, start), shocks)[1].mean()


def at_one_value(x):
    """Stored energy is always worth the mean price."""
    return jnp.clip(jnp.clip(5 - x["price"], -1, 1), -x["charge"], 4 - x["charge"])


trained, plain = trade(lambda x: policy(x, 0)), trade(at_one_value)
print(f"profit in each step: {trained:.3f} by the policy, {plain:.3f} at one value")
assert trained > plain > 0

charges, (figure, axes) = jnp.linspace(0, 4, 50), plt.subplots()
for price in (3.0, 5.0, 7.0):
    slopes = jax.vmap(jax.grad(policy.value), ({"charge": 0, "price": None}, None))
    axes.plot(charges, -slopes({"charge": charges, "price": price}, 0)["charge"], label=price)
axes.set(xlabel="charge", ylabel="worth of one more unit")
axes.legend(title="price")
figure.savefig("battery.png")
