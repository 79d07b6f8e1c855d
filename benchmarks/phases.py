"""Where the first jitted call goes: each phase's equations, XLA kernels and compile time.

python -m benchmarks.phases [PROBLEM ...]
"""

import collections
import sys
import time

import jax
from jax.extend.core import jaxpr_as_fun

import ddpjax

from .reference import CASES
from .timing import alone

_WHOLE = "solve", "_solve_with_derivatives"
_LEAST_SHARE = 0.03  # of the time, for a row of its own


def _inner(equation):
    for value in jax.tree.leaves(list(equation.params.values())):
        if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
            yield inner


def count_equations(jaxpr):
    return sum(sum(map(count_equations, _inner(one))) or 1 for one in jaxpr.eqns)


def find_phases(jaxpr):
    """Each outermost call of one of the solver's compiled functions."""
    for equation in jaxpr.eqns:
        called = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        source = called and called.jaxpr.debug_info.func_src_info or ""
        if "ddpjax" in source and equation.params["name"] not in _WHOLE:
            yield (
                source.rpartition("/")[2].partition(".")[0] + "." + equation.params["name"],
                called,
            )
        else:
            for inner in _inner(equation):
                yield from find_phases(inner)


def _compile(lowered):
    """Its kernels, and the CPU seconds."""
    started = time.process_time()
    text = lowered.compile().as_text()
    return text.count(" fusion("), time.process_time() - started


def profile(name):
    jax.config.update("jax_enable_compilation_cache", False)
    case, started = CASES[name](), time.process_time()
    traced = jax.jit(ddpjax.solve).trace(case.problem(), case.guess)
    lowered, tracing = traced.lower(), time.process_time() - started
    kernels, compiling = _compile(lowered)
    calls, rows = collections.defaultdict(list), []
    for phase, called in find_phases(traced.jaxpr.jaxpr):
        calls[phase].append(called)
    for phase, (first, *others) in calls.items():
        shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in first.in_avals]
        own, taken = _compile(jax.jit(jaxpr_as_fun(first)).lower(*shapes))
        rows.append((taken, phase, 1 + len(others), count_equations(first.jaxpr), own))
    lines = [
        f"{name}: {count_equations(traced.jaxpr.jaxpr):,} equations and {kernels} kernels; "
        f"{tracing:.1f} CPU s to trace, and {compiling:.1f} to compile.\n",
        "| Phase | Calls | Equations of one | Kernels | Compile alone (s) |\n" + "|---" * 5 + "|",
    ]
    lines += [
        f"| {phase} | {count} | {equations} | {own} | {taken:.1f} |"
        for taken, phase, count, equations, own in sorted(rows, reverse=True)
        if taken * count > _LEAST_SHARE * compiling
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for problem in sys.argv[1:] or ["cart-pole"]:
        print(alone(profile, problem), flush=True)
