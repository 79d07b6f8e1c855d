"""From a jaxpr to a graph, as the CPU would run it.

On the way, what is computed twice is computed once, and what no loop changes is computed first.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .graph import Block, Step, Value, prune

# For each call, the parameter that holds what it calls.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "xla_metadata_call": "jaxpr",
}
_IDENTITIES = ("copy", "optimization_barrier", "stop_gradient")
_VIEWS = ("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose")


def flattened(program: Any, covers: Callable[[JaxprEqn], bool]) -> tuple[Block, list[Any]]:
    """The graph, and the arrays that `program` closes over, which are its last parameters."""
    flattener = _Flattener(covers)
    block = flattener.blocks[0]
    block.parameters += [Value(variable.aval, 0) for variable in _opened(program)[0].invars]
    block.results = flattener.inlined(program, list(block.parameters))
    prune(block, set())
    return block, flattener.closed_over


def _opened(program: Any) -> tuple[Any, list[Any]]:
    return getattr(program, "jaxpr", program), getattr(program, "consts", [])


class _Flattener:
    def __init__(self, covers: Callable[[JaxprEqn], bool]) -> None:
        self.covers = covers
        self.blocks = [Block([])]  # those that are open, outermost first
        self.known: list[dict[Any, list[Value]]] = [{}]  # in each, what has been computed
        self.closed_over: list[Any] = []
        self.loops = 0  # how many of the open blocks repeat

    def inlined(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, consts = _opened(program)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, array in zip(jaxpr.constvars, consts, strict=True):
            values[variable] = self._closed_over(array, variable.aval)

        def read(atom: Any) -> Value:
            return self._literal(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._applied(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _literal(self, given: Any, aval: Any) -> Value:
        array = np.asarray(given, aval.dtype)
        key = array.dtype, array.shape, array.tobytes()
        return self.known[0].setdefault(key, [Value(aval, -1, literal=array)])[0]

    def _closed_over(self, array: Any, aval: Any) -> Value:
        if not isinstance(array, jax.Array):
            return self._literal(array, aval)
        if id(array) not in self.known[0]:
            self.known[0][id(array)] = [Value(aval, 0)]
            self.blocks[0].parameters += self.known[0][id(array)]
            self.closed_over.append(array)
        return self.known[0][id(array)][0]

    def _applied(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self.inlined(params[_CALLS[name]], inputs)
        if name == "platform_index":
            return [self._literal(0, equation.outvars[0].aval)]
        if name == "cond" and (platforms := params.get("branches_platforms")):
            branch = next(at for at, own in enumerate(platforms) if own is None or "cpu" in own)
            return self.inlined(params["branches"][branch], inputs[1:])
        if name in ("cond", "scan", "while"):
            self.loops += name != "cond"
            inputs, blocks = self._inner(equation, inputs)
            self.loops -= name != "cond"
            return self._added(equation, inputs, blocks, len(self.blocks) - 1)
        return self._computed(equation, inputs)

    def _inner(self, equation: Any, inputs: list[Value]) -> tuple[list[Value], list[Block]]:
        params = equation.params
        if equation.primitive.name == "cond":
            return inputs[:1], [self._block(branch, inputs[1:]) for branch in params["branches"]]
        if equation.primitive.name == "while":
            own, fixed = params["cond_nconsts"], len(inputs) - len(equation.outvars)
            test = self._block(params["cond_jaxpr"], inputs[:own])
            if test.results[0].shape:
                raise NotImplementedError("a loop under vmap, with a test for each member")
            return inputs[fixed:], [test, self._block(params["body_jaxpr"], inputs[own:fixed])]
        # JAX's versions differ in how they count a scan's inputs, but only a series loses an axis.
        body, _ = _opened(params["jaxpr"])
        fixed = _alike(equation.invars, body.invars) - _alike(equation.outvars, body.outvars)
        return inputs[fixed:], [self._block(params["jaxpr"], inputs[:fixed])]

    def _block(self, program: Any, outer: list[Value]) -> Block:
        own = _opened(program)[0].invars[len(outer) :]
        block = Block([Value(variable.aval, len(self.blocks)) for variable in own])
        self.blocks.append(block)
        self.known.append({})
        block.results = self.inlined(program, outer + block.parameters)
        del self.blocks[-1], self.known[-1]
        return block

    def _computed(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        deepest = max((value.depth for value in inputs), default=-1)
        if not self.covers(equation):
            raise NotImplementedError(equation.primitive.name)
        remade = deepest < 0 or equation.primitive.name in _VIEWS
        depth = deepest if remade or (deepest == 0 and self.loops) else len(self.blocks) - 1
        known, key = (
            self.known[max(depth, 0)],
            (equation.primitive, *equation.params.items(), *inputs),
        )
        if key in known:
            return known[key]
        if remade:
            step = Step(
                equation, inputs, [Value(result.aval, depth) for result in equation.outvars]
            )
            for value in step.outputs:
                value.recipe = step
            known[key] = step.outputs
        else:
            known[key] = self._added(equation, inputs, [], depth)
        return known[key]

    def _added(
        self, equation: JaxprEqn, inputs: list[Value], blocks: list[Block], depth: int
    ) -> list[Value]:
        outputs = [Value(result.aval, depth) for result in equation.outvars]
        self.blocks[depth].steps.append(Step(equation, inputs, outputs, blocks))
        return outputs


def _alike(outer: Any, inner: Any) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
