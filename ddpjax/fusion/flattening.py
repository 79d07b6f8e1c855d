"""From a jaxpr to a graph, as the CPU would run it.

On the way, what is computed twice is computed once, and what no loop changes is computed first.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .coverage import has_rule, knows_parameters
from .graph import Block, Node, Value, prune
from .layout import Layout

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
_IDENTITIES = ("copy", "name", "optimization_barrier", "stop_gradient")
_VIEWS = ("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose")
# Recipes are followed by recursion, so a longer chain is cut by a computed array.
_LONGEST_RECIPE = 30


def flatten(program: Any, layout: Layout) -> tuple[Block, list[Any]]:
    """The graph, and the arrays that `program` closes over, which are its last parameters."""
    flattener = _Flattener(layout)
    block = flattener.blocks[0]
    block.parameters += [Value(variable.aval, 0) for variable in _open(program)[0].invars]
    block.results = flattener.inline(program, list(block.parameters))
    prune(block, set())
    return block, flattener.closed_over


def _open(program: Any) -> tuple[Any, list[Any]]:
    return getattr(program, "jaxpr", program), getattr(program, "consts", [])


class _Flattener:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.blocks = [Block([])]  # those that are open, outermost first
        self.known: list[dict[Any, list[Value]]] = [{}]  # in each, what has been computed
        self.closed_over: list[Any] = []
        self.loops = 0  # how many of the open blocks repeat

    def inline(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, consts = _open(program)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, array in zip(jaxpr.constvars, consts, strict=True):
            values[variable] = self._closed_over(array, variable.aval)

        def read(atom: Any) -> Value:
            return self._literal(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, list(map(read, equation.invars)))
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

    def _add_equation(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if not knows_parameters(equation) or _tests_each_member(equation):
            return self._add_as_written(equation, inputs)
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], inputs)
        if name == "platform_index":
            return [self._literal(_find_cpu(params["platforms"]), equation.outvars[0].aval)]
        if name == "cond" and (platforms := params.get("branches_platforms")):
            return self.inline(params["branches"][_find_cpu(platforms)], inputs[1:])
        if name in ("cond", "scan", "while"):
            self.loops += name != "cond"
            inputs, blocks = self._inner(equation, inputs)
            self.loops -= name != "cond"
            return self._append(equation, inputs, blocks, len(self.blocks) - 1)
        if not has_rule(self.layout, equation):
            return self._add_as_written(equation, inputs)
        return self._add_operation(equation, inputs)

    def _inner(self, equation: Any, inputs: list[Value]) -> tuple[list[Value], list[Block]]:
        params = equation.params
        if equation.primitive.name == "cond":
            return inputs[:1], [self._block(branch, inputs[1:]) for branch in params["branches"]]
        if equation.primitive.name == "while":
            own, fixed = params["cond_nconsts"], len(inputs) - len(equation.outvars)
            test = self._block(params["cond_jaxpr"], inputs[:own])
            return inputs[fixed:], [test, self._block(params["body_jaxpr"], inputs[own:fixed])]
        # JAX's versions differ in how they count a scan's inputs, but only a series loses an axis.
        body, _ = _open(params["jaxpr"])
        fixed = _count_same_rank(equation.invars, body.invars) - _count_same_rank(
            equation.outvars, body.outvars
        )
        return inputs[fixed:], [self._block(params["jaxpr"], inputs[:fixed])]

    def _block(self, program: Any, outer: list[Value]) -> Block:
        own = _open(program)[0].invars[len(outer) :]
        block = Block([Value(variable.aval, len(self.blocks)) for variable in own])
        self.blocks.append(block)
        self.known.append({})
        block.results = self.inline(program, outer + block.parameters)
        del self.blocks[-1], self.known[-1]
        return block

    def _add_as_written(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """It stays in its own block: moved out of a branch, it might raise or never end."""
        outputs = [Value(result.aval, len(self.blocks) - 1) for result in equation.outvars]
        self.blocks[-1].nodes.append(Node(equation, inputs, outputs, has_rule=False))
        return outputs

    def _add_operation(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        deepest = max((value.depth for value in inputs), default=-1)
        length = 1 + max((value.recipe_length for value in inputs), default=0)
        is_recipe = (deepest < 0 or equation.primitive.name in _VIEWS) and length <= _LONGEST_RECIPE
        if is_recipe:
            depth = deepest
        elif deepest <= 0 and self.loops:
            depth = 0
        else:
            depth = len(self.blocks) - 1
        known = self.known[max(depth, 0)]
        key = equation.primitive, *equation.params.items(), *inputs
        if key in known:
            return known[key]
        if is_recipe:
            recipe = Node(equation, inputs, [])
            recipe.outputs += [
                Value(result.aval, depth, recipe=recipe, recipe_length=length)
                for result in equation.outvars
            ]
            known[key] = recipe.outputs
        else:
            known[key] = self._append(equation, inputs, [], depth)
        return known[key]

    def _append(
        self, equation: JaxprEqn, inputs: list[Value], blocks: list[Block], depth: int
    ) -> list[Value]:
        outputs = [Value(result.aval, depth) for result in equation.outvars]
        self.blocks[depth].nodes.append(Node(equation, inputs, outputs, blocks))
        return outputs


def _count_same_rank(outer: Any, inner: Any) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _find_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    """None stands for any platform that is not named."""
    return next(at for at, names in enumerate(platforms) if names is None or "cpu" in names)


def _tests_each_member(equation: JaxprEqn) -> bool:
    """Whether it is a loop under `vmap`, whose members end at different times."""
    if equation.primitive.name != "while":
        return False
    return bool(_open(equation.params["cond_jaxpr"])[0].outvars[0].aval.shape)
