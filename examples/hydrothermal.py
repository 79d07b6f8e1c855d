"""A model file with a loss of its own: the cost of thermal power. Writes hydrothermal.png."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pandas as pd

from ddpjax import reservoirs

jax.config.update("jax_enable_x64", True)
folder = Path(__file__).with_suffix("")
c = {
    name: jnp.asarray(values.to_numpy())
    for name, values in pd.read_csv(folder / "power.csv").items()
}
demand = jnp.asarray(pd.read_csv(folder / "hours.csv")["demand"].to_numpy())


def hydro(v, q):
    """Each plant's power in MW, from its volume at the end of the hour and its release."""
    return (
        c["vv"] * v**2 + c["qq"] * q**2 + c["vq"] * v * q + c["v"] * v + c["q"] * q + c["constant"]
    )


def cost(step, t):
    thermal = demand[t] - hydro(step.next_storage, step.release).sum()
    return 5000 + 19.2 * thermal + 0.002 * thermal**2


def power_limits(step, t):
    power = hydro(step.next_storage, step.release)
    thermal = demand[t] - power.sum()
    return jnp.concatenate([-power, power - 500, jnp.stack([500 - thermal, thermal - 2500])])


plan = reservoirs.load(folder).with_terms(loss=cost, inequality=power_limits).solve()

print(f"cost {-plan.benefit:.3f}; the known optimum is 925866.413")
assert plan.success and abs(plan.benefit + 925866.413) < 0.1
table = plan.to_frame().pivot(index="step", columns="reservoir")
power = jax.vmap(hydro)(table["storage"].to_numpy(), table["release"].to_numpy())
plt.stackplot(table.index, *power.T, demand - power.sum(1), labels=[*plan.model.names, "thermal"])
plt.gca().set(xlabel="hour", ylabel="MW")
plt.legend(loc="upper left")
plt.savefig("hydrothermal.png")
