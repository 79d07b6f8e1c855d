"""The best temperatures for a batch reactor with a fast equilibrium. Writes dae_reactor.png.

A monomer turns into the product, which decays. The monomer also pairs up, so fast that this
equilibrium is an algebraic equation. The cooling limits the rate of reaction. The numbers are
made up.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ddpjax

jax.config.update("jax_enable_x64", True)

STEPS, DT = 20, 0.1  # hours


def arrhenius(at_330, energy, kelvin):
    return at_330 * jnp.exp(energy * (1 / 330 - 1 / kelvin))


def react(z, kelvin):
    return arrhenius(2.0, 2500, kelvin) * z["monomer"]


def dynamics(x, z, kelvin, time, q):
    """x holds the reactant in either form, and the product, in mol/l."""
    return jnp.array([-react(z, kelvin), react(z, kelvin) - arrhenius(0.2, 5000, kelvin) * x[1]])


def equilibrium(x, z, kelvin, time, q):
    balance = z["monomer"] + 2 * z["dimer"] - x[0]
    return balance, z["dimer"] - arrhenius(3.0, -2000, kelvin) * z["monomer"] ** 2


step = ddpjax.radau(
    dynamics, DT, algebraic=equilibrium, algebraic_guess={"monomer": 0.5, "dimer": 0.25}
)


def exceed_cooling(x, kelvin, t, q):
    return react(step.solve_algebraic(x, kelvin, t, q), kelvin) - q["most rate"]


def build(most_rate=0.8):
    problem = ddpjax.Problem(
        loss=lambda x, kelvin, t, q: 0.0,
        transition=step,
        initial_state=[1.0, 0.0],
        horizon=STEPS,
        control_bounds=(290, 380),
        inequality=exceed_cooling,
        terminal_loss=lambda x, q: -x[1],
        params={"most rate": most_rate},
    )
    return problem, np.full(STEPS, 320.0)


if __name__ == "__main__":
    solution = ddpjax.solve(*build())
    assert solution.success
    print(f"{-solution.objective:.4f} mol/l of product")
    at_steps = solution.states[:-1], solution.controls, np.arange(STEPS), solution.params
    species = jax.vmap(step.solve_algebraic, (0, 0, 0, None))(*at_steps)
    times = DT * np.arange(STEPS + 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    for name, values in (species | {"product": solution.states[:-1, 1]}).items():
        left.plot(times[:-1], values, label=name)
    left.legend()
    left.set(xlabel="time (h)", ylabel="mol/l")
    right.stairs(solution.controls, times, baseline=None)
    right.set(xlabel="time (h)", ylabel="temperature (K)")
    figure.savefig("dae_reactor.png")
