"""The optimal plan, with perfect foresight."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax

import ddpjax

from ...methods.base import UnsupportedProblem
from ..river import River
from . import infeasibility, margins, ranks, reach, ties
from .outcome import Results


@contextlib.contextmanager
def quietly_in_float64() -> Iterator[None]:
    """A study reports a failed solve in its own words."""
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", ddpjax.SolveWarning)
        yield


def active_set(river: River, **options: Any) -> ddpjax.ActiveSet:
    network, params = river.network, river.params
    with jax.enable_x64(True):
        gains = river.at(river.initial_state, river.guess[0], 0, params).gains  # type: ignore[arg-type]
    if network.carry is not None or gains.keys() - {"inflow", "demand"}:
        return ddpjax.ActiveSet(**options)
    gain = params["inflow"] - params.get("withdrawn", 0)
    bounds = tuple(river.control_bounds), tuple(river.state_bounds)
    return ddpjax.ActiveSet(
        reachable=reach.reachable(network.downstream, network.moves, gain, *bounds), **options
    )


def solve(river: River, method: Any, **options: Any) -> Results:
    def solve_river(river: River, **more: Any) -> ddpjax.Solution:
        with quietly_in_float64():
            return ranks.solve(river, river.problem, **{"method": method} | options | more)

    def run(changes: dict[str, Any]) -> ddpjax.Solution:
        return solve_river(dataclasses.replace(river, params=river.params | changes))

    resolve = None
    with quietly_in_float64():
        try:
            solution = run({})
        except UnsupportedProblem as error:
            raise UnsupportedProblem(f"{error}{_culprits(river)}") from None
        status, message = ddpjax.Status(int(solution.status)), solution.message
        states, controls = jax.device_get((solution.states, solution.controls))
        if status == ddpjax.Status.INFEASIBLE:
            stated = infeasibility.Stated(river, river.problem, river.guess, river.calendar.label)
            message = infeasibility.explain(stated, solution)
        elif status == ddpjax.Status.CONVERGED and isinstance(method, ddpjax.InteriorPoint):
            states, controls = ties.postponed(river, solution, run)
            resolve = functools.partial(solve_river, tol=margins.TOLERANCE, verbose=False)
    benefit = 0.0 - float(solution.objective)
    return Results(
        river, status.name.lower(), message, benefit, states, controls, solution, resolve=resolve
    )


def _culprits(river: River) -> str:
    """The keys that may be what `ActiveSet` cannot treat."""
    names = [f'storage.initial = "cyclic" of "{river.network.names[i]}"' for i in river.cyclic]
    names = names or [str(limit.label) for limit in river.limits if limit.curved]
    names = names or [
        f"the plants or pumps on {limit.label}".replace("bus.load of", "bus")
        for limit in river.balances
    ]
    return f" The cause is {', '.join(names[:5])}." if names and not river.own_limits else ""
