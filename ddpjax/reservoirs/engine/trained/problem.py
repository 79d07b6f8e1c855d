"""A river as a problem with noise. Its state gains the process's memory."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....policies.risk import Risk
from ....policies.step import NoisyProblem
from ...system.parts.network import take_rows
from ...system.river import River
from ..priorities import measure_shortfalls
from .process import Process
from .varied import Numbers, find_slopes


def state_problem(
    river: River,
    process: Process,
    seasons: np.ndarray,
    sees_inflow: bool,
    periodic: bool,
    risk: Risk,
) -> NoisyProblem:
    """`seasons` are those of the river's steps."""
    labels, (previous, recent, *_) = process.labels, process.memory
    is_inflow, n = np.array([one.key == "inflow" for one in labels]), len(river.initial_state)
    others = [label for label in labels if label.key != "inflow"]
    river, slopes = find_slopes(river, others, _find_reach(process)[:, seasons][..., ~is_inflow])
    onto_nodes = np.eye(river.network.size)[
        :, [river.node(one.owner) for one in labels if one.key == "inflow"]
    ]
    (_, low, high), m = (numbers := Numbers.of(river)), river.guess.shape[1]
    is_moved = slopes.find_moved_bounds(numbers)

    def find_values(x: Array, noise: Array) -> list[Array]:
        """One by one, so that a series with no memory is seen not to depend on the state."""
        values = list(noise[0])
        for place, (row, i) in enumerate([*((1, i) for i in previous), *((2, i) for i in recent)]):
            values[i] += noise[row, i] * x[n + place]
        return values

    def find_numbers(x: Array, t: Array, params: Any) -> Numbers:
        values = find_values(x, params["noise"])
        inflows, rest = (
            [one for one, own in zip(values, is_inflow, strict=True) if own == wanted]
            for wanted in (True, False)
        )
        moved = slopes.move(Numbers(params["river"], low, high), t, rest)
        inflow = take_rows(moved.params["inflow"], t) * ~onto_nodes.any(1) + onto_nodes @ jnp.array(
            inflows
        )
        # The policy discounts each step against the one before.
        return moved._replace(params=moved.params | {"inflow": inflow, "discount": np.ones(1)})

    def at_step(function: Any) -> Any:
        return lambda x, p, t, params: function(x[:n], p, t, find_numbers(x, t, params).params)

    def transition(x: Array, p: Array, t: Array, params: Any) -> Array:
        held = process.memory.update(x[n:], jnp.stack(find_values(x, params["noise"])))
        return jnp.concatenate([at_step(river.transition)(x, p, t, params), *held])

    def inequality(x: Array, p: Array, t: Array, params: Any) -> Array:
        """With the bounds that follow the noise."""
        rows = [at_step(river.inequality)(x, p, t, params)]
        if is_moved.any():
            bounded = jnp.append(p, at_step(river.transition)(x, p, t, params))
            least, most = take_rows(find_numbers(x, t, params)[1:], t)
            rows += [(least - bounded)[is_moved[0]], (bounded - most)[is_moved[1]]]
        return jnp.concatenate(rows)

    def find_shortfalls(x: Array, p: Array, t: Array, params: Any) -> Array:
        return measure_shortfalls(river, river.at(x, p, t, params))

    held, stated = process.find_usual_memory(seasons[0]), river.problem
    sides = [
        np.pad(np.where(own, far, side), ((0, 0), (0, len(held))), constant_values=far)
        for own, side, far in zip(is_moved, (low, high), (-np.inf, np.inf), strict=True)
    ]
    problem = stated.replace(
        loss=at_step(river.loss),
        transition=transition,
        terminal_loss=lambda x, params: river.terminal_loss(
            x[:n], params["river"] | {"end_discount": 1.0}
        ),
        inequality=inequality if stated.inequality or is_moved.any() else None,
        equality=stated.equality and at_step(river.equality),
        initial_state=np.r_[river.initial_state, held],
        control_bounds=tuple(side[:, :m] for side in sides),
        state_bounds=tuple(side[:, m:] for side in sides),
        params={"river": river.params},
    )
    # What is asked for is known by the time that it is withheld.
    is_late = ~river.network.is_decided_early | (is_moved[1, :m] & river.network.shortages.any(0))
    return NoisyProblem(
        problem,
        river.guess,
        process.outcomes[seasons],
        process.chances[seasons],
        river.discount,
        None if sees_inflow else tuple(is_late.tolist()),
        periodic,
        at_step(find_shortfalls) if len(river.network.ranks) else None,
        risk,
    )


def _find_reach(process: Process) -> np.ndarray:
    """(2, seasons, series): the least and the largest outcome after a step of the mean."""
    values = (
        process.outcomes[:, :, 0] + process.outcomes[:, :, 1] * np.roll(process.mean, 1, 0)[:, None]
    )
    return np.stack([values.min(1), values.max(1)])
