"""Choose four capacities by gradient, through the optimal operation. Writes size_reservoirs.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import ddpjax
from ddpjax import reservoirs

jax.config.update("jax_enable_x64", True)
model = reservoirs.load("four-reservoir-2")
low, _ = model.problem.state_bounds


@jax.jit
@jax.value_and_grad
def net_cost(capacity):
    problem = model.problem.replace(state_bounds=(low, capacity))
    return ddpjax.solve(problem, model.guess).objective + 0.05 * jnp.sum(capacity**2)


capacity, optimiser, path = jnp.full(4, 18.0), optax.adam(optax.linear_schedule(0.5, 0.01, 100)), []
state = optimiser.init(capacity)
for _ in range(100):
    cost, gradient = net_cost(capacity)
    path.append((-cost, *capacity))
    updates, state = optimiser.update(gradient, state)
    capacity = jnp.maximum(capacity + updates, low[-1])  # The end storage must fit.

print(f"net benefit {path[0][0]:.2f} -> {path[-1][0]:.2f}, with capacities {capacity.round(2)}")
assert path[-1][0] > path[0][0]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(jnp.array(path)[:, 0])
left.set(xlabel="optimiser step", ylabel="benefit less building cost")
right.plot(jnp.array(path)[:, 1:], label=model.names)
right.set(xlabel="optimiser step", ylabel="capacity")
right.legend()
figure.savefig("size_reservoirs.png")
