"""Split a sum into parts that share no variable, so that each can be minimised by itself.

A jaxpr ends in a *tail* of linear operations, and what enters that tail are the *terms*. Variables
that occur in one term belong to one part. A part's own function is the jaxpr with the terms of all
other parts set to zero.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import jaxprs
from jaxglobal.intervals import rules

_NONE = -1  # The label of an entry that depends on no free variable.


@dataclasses.dataclass(frozen=True)
class Parts:
    labels: np.ndarray  # [n] The part of each entry of x, or -1 if it is fixed.
    jaxpr: Any  # As the original, with the number of a part as one more argument.


def separate(jaxpr: Any, free: Sequence[int]) -> Parts | None:
    """The parts of a jaxpr from (*inputs, x) to one sum, if it has several."""
    shapes = [var.aval for var in jaxprs.arguments(jaxpr)]
    flat = jax.make_jaxpr(lambda *given: jaxprs.walk(jaxpr, given, _inlined))(*shapes)
    x, equations = flat.jaxpr.invars[-1], jaxprs.needed(flat.jaxpr)
    varying = {id(x)}
    for equation in equations:
        if any(id(var) in varying for var in equation.invars):
            varying.update(map(id, equation.outvars))
    equations = [each for each in equations if id(each.outvars[0]) in varying]
    tail = _tail(equations, varying)
    if not equations or id(equations[-1]) not in tail:
        return None

    groups = _Groups(np.arange(x.aval.size))
    members = {id(x): np.where(np.isin(groups.leaders, free), groups.leaders, _NONE)}

    def member(var: Any) -> np.ndarray:
        """For each entry, one of the variables that it depends on."""
        return members.get(id(var), np.full(var.aval.shape, _NONE))

    for equation in equations:
        if id(equation) not in tail:
            results = groups.follow(equation, [member(var) for var in equation.invars])
            members.update(zip(map(id, equation.outvars), results, strict=True))
    leaders = np.unique(groups.leaders[list(free)])
    if len(leaders) < 2:
        return None

    def label(var: Any) -> np.ndarray:
        found = np.searchsorted(leaders, groups.leaders[member(var)])
        return np.where(member(var) == _NONE, _NONE, found)

    # The tail starts only where parts are combined, so that each term keeps its own constants.
    inner: set[int] = set()
    for equation in equations[:-1]:
        if id(equation) in tail:
            trial = _Groups(groups.leaders.copy())
            results = trial.follow(equation, [member(var) for var in equation.invars])
            if (
                inner.intersection(map(id, equation.invars))
                or (trial.leaders != groups.leaders).any()
            ):
                inner.update(map(id, equation.outvars))
            else:
                members.update(zip(map(id, equation.outvars), results, strict=True))
                del tail[id(equation)]

    def one_part(*given: Any) -> list[Any]:
        def apply(equation: Any, operands: list[Any]) -> list[Any]:
            for place in tail.get(id(equation), ()):
                if id(var := equation.invars[place]) not in inner:
                    own = np.maximum(label(var), 0).astype(x.aval.dtype) == given[-1]
                    operands[place] = jnp.where(own, operands[place], 0)
            return jaxprs.run(equation, *operands)

        return jaxprs.walk(flat, given[:-1], apply)

    number = jax.ShapeDtypeStruct((), x.aval.dtype)
    return Parts(label(x), jax.make_jaxpr(one_part)(*shapes, number))


def _inlined(equation: Any, operands: list[Any]) -> list[Any]:
    if equation.primitive.name in jaxprs.CALLS:
        return jaxprs.walk(jaxprs.callee(equation), operands, _inlined)
    return jaxprs.run(equation, *operands)


def _tail(equations: list[Any], varying: set[int]) -> dict[int, Sequence[int]]:
    """The linear equations that feed nothing else, with the places of their summands."""
    tail, elsewhere = {}, set[int]()
    for equation in reversed(equations):
        moving = [not jaxprs.is_literal(var) and id(var) in varying for var in equation.invars]
        places = _summands(equation, moving)
        if places and not elsewhere.intersection(map(id, equation.outvars)):
            tail[id(equation)] = places
        else:
            elsewhere.update(map(id, equation.invars))
    return tail


def _summands(equation: Any, moving: list[bool]) -> Sequence[int]:
    """The operands in which an equation is linear, if the others are constant."""
    name, everything = equation.primitive.name, range(len(moving))
    if name in _SUMS:
        places: Sequence[int] = everything
    else:
        factor = [moving.index(True)]
        places = {"mul": factor, "dot_general": factor, "div": [0], "select_n": everything[1:]}.get(
            name, ()
        )
    variables = [equation.invars[place] for place in places] + list(equation.outvars)
    real = all(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in variables)
    return (
        places if real and all(place in places or not moving[place] for place in everything) else ()
    )


@dataclasses.dataclass
class _Groups:
    """A union-find structure of variables, in which the lowest of each group is its leader."""

    leaders: np.ndarray

    def merge(self, members: np.ndarray) -> np.ndarray:
        """Join the variables along the first axis, and return one variable for each such set."""
        chosen = members.max(0, initial=_NONE)
        pairs = np.stack(np.broadcast_arrays(members, chosen[None])).reshape(2, -1)
        for pair in np.unique(pairs[:, (pairs[0] != _NONE) & (pairs[0] != pairs[1])], axis=1).T:
            low, high = np.sort(self.leaders[pair])
            self.leaders[self.leaders == high] = low
        return chosen

    def follow(self, equation: Any, operands: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        shapes = [var.aval.shape for var in equation.outvars]
        if name in rules.COPIES or name == "convert_element_type":
            return operands
        if name in rules.ENTRYWISE:
            return [self.merge(np.stack(np.broadcast_arrays(*operands)))]
        if name in _MOVES and params.get("dimensions" if name == "reshape" else "") is None:
            moved = _MOVES[name](operands, params, shapes[0])
            return moved if isinstance(moved, list) else [moved]
        if name.startswith("reduce_") and name in rules.RULES and operands[0].size:
            first = np.moveaxis(operands[0], params["axes"], range(len(params["axes"])))
            return [self.merge(first.reshape(-1, *shapes[0]))]
        one = self.merge(np.concatenate([each.ravel() for each in operands]))
        return [np.full(shape, one) for shape in shapes]


def _broadcast(operands: list[np.ndarray], params: Any, shape: tuple[int, ...]) -> np.ndarray:
    new = tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))
    return np.broadcast_to(np.expand_dims(operands[0], new), shape)


def _slice(operands: list[np.ndarray], params: Any, shape: tuple[int, ...]) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    return operands[0][*map(slice, params["start_indices"], params["limit_indices"], strides)]


_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type"}
_SUMS |= rules.MOVES | rules.COPIES

# In NumPy, since JAX would compile a program for each.
_MOVES: dict[str, Callable[[list[np.ndarray], Any, tuple[int, ...]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda a, p, shape: a[0].reshape(shape),
    "squeeze": lambda a, p, shape: a[0].reshape(shape),
    "transpose": lambda a, p, shape: a[0].transpose(p["permutation"]),
    "rev": lambda a, p, shape: np.flip(a[0], p["dimensions"]),
    "concatenate": lambda a, p, shape: np.concatenate(a, p["dimension"]),
    "stack": lambda a, p, shape: np.stack(a, p["axis"]),
    "unstack": lambda a, p, shape: list(np.moveaxis(a[0], p["axis"], 0)),
    "split": lambda a, p, shape: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
}
