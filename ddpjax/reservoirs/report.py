"""One self-contained HTML page for a plan."""

import base64
import io
import warnings
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from . import plots
from .totals import number, totals

if TYPE_CHECKING:
    from .plan import Plan


def render(plan: "Plan", summary: dict[str, Any]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = number
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        summary=summary,
        success=plan.success,
        optimised=plan.solution is not None,
        totals=totals(plan),
        most_panels=plots.MOST_PANELS,
        images={name: _embedded(figure) for name, figure in plan.figures().items()},
    )


def _embedded(figure: Figure) -> str:
    """As PNG, whose size does not grow with the length of the record."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
