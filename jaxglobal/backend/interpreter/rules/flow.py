"""A whole jaxpr as instructions: its calls are inlined, and its loops and branches become jumps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxglobal.backend.interpreter.assembler import SMALL, Assembler
from jaxglobal.backend.interpreter.instruction import Instruction
from jaxglobal.backend.interpreter.rules import elementwise, indexing, reductions, shapes
from jaxglobal.backend.interpreter.rules.equations import Rules
from jaxglobal.backend.interpreter.views import Unsupported, View, code_of, fresh
from jaxglobal.backend.jaxprs import (
    CALLS,
    callee,
    is_literal,
    opened,
    scan_operands,
    while_operands,
)
from jaxglobal.backend.selection import sort_keys, top_in_a_loop


def evaluate(asm: Assembler, closed: Any, operands: Sequence[View]) -> list[View]:
    """The outputs of a jaxpr."""
    jaxpr = opened(closed)
    views = dict(zip(jaxpr.invars, operands, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        views[var] = asm.constant(value, _code(var))

    def read(atoms: Sequence[Any]) -> list[View]:
        return [asm.constant(a.val, _code(a)) if is_literal(a) else views[a] for a in atoms]

    for equation in jaxpr.eqns:
        if (rule := _RULES.get(equation.primitive.name)) is None:
            raise Unsupported(equation.primitive.name)
        found = rule(asm, equation, *read(equation.invars))
        found = [found] if type(found) is View else found
        for var, view in zip(equation.outvars, found, strict=True):
            if view.shape != var.aval.shape or view.code != _code(var):  # A newer JAX may differ.
                raise Unsupported(f"this form of {equation.primitive.name}")
            views[var] = view
    return read(jaxpr.outvars)


def assign(asm: Assembler, targets: Sequence[View], sources: Sequence[View]) -> None:
    """Copy all at once: a source may be one of the targets."""
    pairs = [(a, b) for a, b in zip(targets, sources, strict=True) if a != b]
    written = {target.buffer for target, _ in pairs}
    for target, source in [(a, asm.copied(b) if b.buffer in written else b) for a, b in pairs]:
        asm.copy(target, source)


def _jump(asm: Assembler, place: Instruction, unless: View | None = None) -> None:
    if unless is None:
        asm.body.append(Instruction("jump", [place]))
    else:
        asm.body.append(Instruction("unless", [place, unless], reads=[unless.buffer]))


def _repeat(asm: Assembler, carry: list[View], test: Callable[[], View], step: Callable) -> None:
    head, end = Instruction(), Instruction()
    asm.body.append(head)
    with asm.scope():
        going = test()
        axes = range(len(going.shape))
        _jump(asm, end, unless=asm.reduce("or", axes, going) if going.size != 1 else going)
        new = step()
        if going.size != 1:  # A loop under `vmap`, in which some problems have finished.
            pairs = zip(carry, new, strict=True)
            new = [asm.map("select", going.broadcast(a.shape, axes), a, b) for a, b in pairs]
        assign(asm, carry, new)
    _jump(asm, head)
    asm.body.append(end)


def _while(asm: Assembler, equation: Any, *operands: View) -> list[View]:
    for_test, for_body, first = while_operands(equation, operands)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    carry = [asm.copied(view) for view in first]
    _repeat(
        asm,
        carry,
        lambda: evaluate(asm, test, for_test + carry)[0],
        lambda: evaluate(asm, body, for_body + carry),
    )
    return carry


def _scan(asm: Assembler, equation: Any, *operands: View) -> list[View]:
    fixed, first, tables = scan_operands(equation, operands)
    length, reverse = equation.params["length"], equation.params["reverse"]
    turn, *carry = [asm.copied(view) for view in (asm.constant(0, "i4"), *first)]
    stacks = [asm.declare(view) for view in _outputs(equation)[len(carry) :]]

    def step() -> list[View]:
        at = {0: asm.map("sub", length - 1, turn) if reverse else turn}

        def row(table: View) -> indexing.Windows:
            return indexing.Windows((), at, (1, *table.shape[1:]))

        rows = [asm.reshape(indexing.read(asm, a, row(a)), a.shape[1:]) for a in tables]
        found = evaluate(asm, equation.params["jaxpr"], fixed + carry + rows)
        for stack, values in zip(stacks, found[len(carry) :], strict=True):
            indexing.write(asm, stack, row(stack), values)
        return [asm.map("add", turn, 1), *found[: len(carry)]]

    _repeat(asm, [turn, *carry], lambda: asm.map("lt", turn, length), step)
    return carry + stacks


def _choose(asm: Assembler, equation: Any, *cases: tuple[View | None, Callable]) -> list[View]:
    """The outputs of the first case whose flag is set. The last one needs none."""
    results, end = _outputs(equation), Instruction()
    for flag, case in cases:
        following = Instruction()
        if flag is not None:
            _jump(asm, following, unless=flag)
        with asm.scope():
            assign(asm, results, case())
        if flag is not None:
            _jump(asm, end)
            asm.body.append(following)
    asm.body.append(end)
    return results


def _cond(asm: Assembler, equation: Any, index: View, *operands: View) -> list[View]:
    cases = [functools.partial(evaluate, asm, a, operands) for a in equation.params["branches"]]
    if index.buffer.data is not None:
        return cases[np.frombuffer(index.buffer.data, index.code, 1, index.offset)[0]]()
    made_by, (source, *_) = asm.origins.get(index, ("", (index,)))
    if made_by == "to_i4" and source.code == "b1" and len(cases) == 2:
        return _choose(asm, equation, (source, cases[1]), (None, cases[0]))
    others = [(asm.map("eq", index, number), cases[number]) for number in range(1, len(cases))]
    return _choose(asm, equation, *others, (None, cases[0]))


def _select_n(asm: Assembler, equation: Any, which: View, *cases: View) -> Any:
    """One flag for large arrays makes a branch, where the array that is kept need not be copied."""
    if (which.code, len(cases)) != ("b1", 2) or cases[0].nbytes <= SMALL or any(which.strides):
        return elementwise.select_n(asm, equation, which, *cases)
    return _choose(asm, equation, (which, lambda: cases[1:]), (None, lambda: cases[:1]))


def _top_k(asm: Assembler, equation: Any, scores: View) -> list[View]:
    rank = len(scores.shape)
    if scores.code[0] != "f" or equation.params.get("axis", -1) % rank != rank - 1:
        raise Unsupported("top_k of integers, or of columns")
    top: Callable = functools.partial(top_in_a_loop, count=equation.params["k"])
    for _ in range(rank - 1):
        top = jax.vmap(top)
    shape = jax.ShapeDtypeStruct(scores.shape, scores.code)
    return evaluate(asm, jax.make_jaxpr(top)(shape), [scores])


def _sort(asm: Assembler, equation: Any, *columns: View) -> list[View]:
    def as_integers(key: View) -> View:
        shape = jax.ShapeDtypeStruct(key.shape, key.code)
        return evaluate(asm, jax.make_jaxpr(sort_keys)(shape), [key])[0]

    keys = columns[: equation.params["num_keys"]]
    return reductions.sort(asm, [as_integers(a) if a.code[0] == "f" else a for a in keys], columns)


def _platform_index(asm: Assembler, equation: Any) -> View:
    suits = [names is None or "cpu" in names for names in equation.params["platforms"]]
    return asm.constant(suits.index(True), "i4")


def _call(asm: Assembler, equation: Any, *operands: View) -> list[View]:
    return evaluate(asm, callee(equation), operands)


def _code(atom: Any) -> str:
    return code_of(atom.aval.dtype)


def _outputs(equation: Any) -> list[View]:
    return [fresh(var.aval.shape, _code(var)) for var in equation.outvars]


_RULES: Rules = {
    **elementwise.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **shapes.RULES,
    **dict.fromkeys(CALLS, _call),
    "cond": _cond,
    "platform_index": _platform_index,
    "scan": _scan,
    "select_n": _select_n,
    "sort": _sort,
    "top_k": _top_k,
    "while": _while,
}
