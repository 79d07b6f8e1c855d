"""The study of Murray and Yakowitz (1979), with both methods. Writes paper_study.png."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import ddpjax
from ddpjax import reservoirs

jax.config.update("jax_enable_x64", True)
# The active-set method is expected to stall just short of these optima.
warnings.simplefilter("ignore", ddpjax.SolveWarning)

# The model, its start, the LP optimum, and what the paper reports.
RUNS = [
    ("four-reservoir-1", "bundled policy", 401.3, "401.197, 401.274, 401.151 after 3, 6, 8"),
    ("four-reservoir-2", "bundled policy", 308.2915, "308.234 after 8"),
    ("ten-reservoir", "bundled policy", 1194.44003, "18 iterations"),
    ("ten-reservoir", "largest releases", 1194.44003, "14 iterations"),
]


def largest_releases(model):
    """The feasible policy that releases as much as the limits allow, as early as they allow."""
    urgency = np.arange(model.problem.horizon, 0, -1.0)[:, None] * np.ones_like(model.guess)
    problem = model.problem.replace(params={**model.problem.params, "cost": -urgency})
    return ddpjax.solve(problem, model.guess).controls


figure, panels = plt.subplots(len(RUNS), 2, figsize=(11, 12), layout="constrained")
for (name, start, optimum, paper), (left, right) in zip(RUNS, panels, strict=True):
    model = reservoirs.load(name)
    guess = model.guess if start == "bundled policy" else np.asarray(largest_releases(model))
    active = ddpjax.solve(model.problem, guess, method=model.active_set())
    interior = ddpjax.solve(model.problem, guess)
    benefits = [-np.asarray(s.history.objective)[: s.iterations + 1] for s in (active, interior)]

    print(f"\n{name}, from the {start}. LP optimum {optimum}; the paper: {paper}.")
    print("iteration  active set  interior point (infeasible at first)")
    for k in range(min(19, max(map(len, benefits)))):
        print(f"{k:9}", *(f"{b[k]:11.3f}" if k < len(b) else " " * 11 for b in benefits))
    print(
        "      end",
        *(f"{b[-1]:11.3f}" for b in benefits),
        f"after {active.iterations} and {interior.iterations}",
    )
    assert benefits[0][-1] > 0.999 * optimum

    for values, label in zip(benefits, ("active set", "interior point"), strict=True):
        left.plot(values[:20], ".-", label=label)
    left.axhline(optimum, color="grey", linestyle="--", label="LP optimum")
    left.set(title=f"{name}, from the {start}", xlabel="iteration", ylabel="benefit")
    left.legend()
    for states, style, label in (
        (ddpjax.simulate(model.problem, guess).states, ":", "start"),
        (active.states, ".-", "active set"),
        (interior.states, "--", "optimum"),
    ):
        right.plot(states[:, -1], style, label=label)
    right.set(title=f"storage of {model.names[-1]}", xlabel="step")
    right.legend()
figure.savefig("paper_study.png")
