"""Score a given schedule of outflows."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from .errors import ModelError
from .limits import broken_limits
from .network import Part
from .plan import Plan

if TYPE_CHECKING:
    from .model import Model


def score(model: "Model", outflows: dict[int, np.ndarray]) -> Plan:
    """Outflow passes the turbines as far as they allow, and the rest spills, where it may.

    A reservoir that may spill also spills what would overfill it. Demands get what water there is
    above the minimum storage. A junction with no schedule passes on what arrives.
    """
    system, network, params = model._system, model._system.network, model._system.params
    wanted = system.guess @ network.summed("release", "spill").T
    for node, values in outflows.items():
        if not np.isfinite(values).all():
            step = model._calendar.label(int(np.isfinite(values).argmin()))
            raise ModelError(f'the schedule of "{network.names[node]}" has no value at {step}.')
        wanted[:, node] = values
    passing = [node for node in system.junctions if node not in outflows]
    wanted[:, passing] = 0
    place = {part: j for j, part in enumerate(network.controls)}

    def operate(x: Array, t: Array) -> Array:
        values = {name: jnp.asarray(params[name]) for name in params if not name.endswith("curve")}
        values, p = {**params, **values}, jnp.zeros(len(place))
        low, high, most, planned = (
            jnp.asarray(rows)[t]
            for rows in (*system.state_bounds, system.control_bounds[1], wanted)
        )
        for i in system.order:
            spill = place.get(Part("spill", i))
            p = p.at[i].set(planned[i])
            for part, j in place.items():
                if part[:2] == ("demand", i):
                    lacking = low[i] - network.transition(x, p, t, values)[i]
                    p = p.at[j].set(jnp.clip(lacking, 0, most[j]))
            surplus = jnp.maximum(network.transition(x, p, t, values)[i] - high[i], 0)
            if i in passing:
                p, surplus = p.at[i].add(surplus), jnp.zeros_like(surplus)
            if spill is not None:
                p = p.at[i].add(surplus)
                through = jnp.minimum(p[i] - surplus, most[i])
                if i in network.has.get("max_power", ()):
                    allowed = values["max_power"][t, list(network.has["max_power"]).index(i)]
                    energy = network.step(x, p, t, values).energy[i]
                    through = jnp.where(
                        energy > allowed, jnp.minimum(through, p[i] * allowed / energy), through
                    )
                p = p.at[spill].set(p[i] - through).at[i].set(through)
        for row, limit in enumerate(network.limits):
            if limit in place:  # A soft limit is missed by just as much as it must be.
                p = p.at[place[limit]].set(jnp.maximum(network.inequality(x, p, t, values)[row], 0))
        return p

    run = ddpjax.simulate(model.problem, operate)
    broken = broken_limits(model, np.asarray(run.states), np.asarray(run.controls))
    message = (
        "The schedule breaks limits:\n  " + "\n  ".join(broken)
        if broken
        else "The schedule keeps every limit."
    )
    return Plan.of(
        model, run.states, run.controls, "violates_limits" if broken else "feasible", message, run
    )
