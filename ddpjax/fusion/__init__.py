"""`fused=True`: an optional pass that rewrites a traced solve into a few large CPU kernels.

It changes the order of arithmetic, and not the algorithm. Only `ddpjax.solve` imports it.
"""

import warnings

import jaxlib

from .. import driver
from ..execution import experimental
from ..execution.batching import by_platform
from ..execution.compilation import compiled
from ..methods.base import Result
from ..numerics.small import is_small
from ..request import Request
from ..solution import Solution
from .confirmation import confirm
from .layout import Layout
from .rewriting import run_fused

# XLA aborts the process on a kernel that it cannot compile, so no other version is risked.
# Add one when `tests/fusion` passes on it.
TESTED_JAXLIB = ["0.10.2", "0.12.1"]


def find_solution(request: Request) -> tuple[Solution, Result]:
    """As `driver.find_solution`."""
    shapes = request.blueprint.shapes
    # A large problem spends its time in library calls, which no kernel can hold.
    worth_fusing = is_small(shapes.state.size + shapes.free.size, shapes.control.size)
    on_cpu = _solve_fused if _check_jaxlib() and worth_fusing else _solve_as_written
    return by_platform(on_cpu, _solve_as_written)(request)


def _check_jaxlib() -> bool:
    if jaxlib.__version__ in TESTED_JAXLIB and experimental.annotate_call is not None:
        return True
    warnings.warn(
        f"fused=True has not been tested on jaxlib {jaxlib.__version__}, so this solve runs "
        f"unfused. For its speed, install jaxlib {' or '.join(TESTED_JAXLIB)}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _solve_as_written(request: Request) -> tuple[Solution, Result]:
    return driver.find_solution(request)[:2]


@compiled
def _solve_fused(request: Request) -> tuple[Solution, Result]:
    nodes = request.data.nodes
    layout = Layout(request.blueprint.shapes.horizon, 1 if nodes is None else len(nodes.leaves))
    return confirm(request, *run_fused(driver.find_solution, layout, request))
