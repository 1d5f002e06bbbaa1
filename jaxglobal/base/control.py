"""Control flow that stays cheap on large states, under `vmap` and in XLA's hands.

`vmap` turns a per-problem `cond` or `while_loop` predicate into a select over the whole state.
The helpers here share one predicate among all problems instead, so their bodies must leave a
problem that has nothing to do unchanged: they mask their own few writes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxglobal.base import staging
from jaxglobal.base.native import in_one_kernel, interpreted
from jaxglobal.base.trees import argmax, fold, indices, put, repeat, select, take
from jaxglobal.base.writing import with_batch_axis

T = TypeVar("T")
U = TypeVar("U")


@custom_vmap
def anywhere(mask: jax.Array) -> jax.Array:
    """Whether `mask` holds anywhere, in any problem of any enclosing `vmap`."""
    return fold(jnp.logical_or, mask.ravel())


@anywhere.def_vmap
def _(size: int, batched: Any, mask: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(mask), False


def batched_like(state: T, inputs: Any) -> T:
    """A loop's `state`, with the axis of every `vmap` over its `inputs`.

    JAX would find out which arrays need it a few at a time, and trace the loop again for each.
    Counters are left out, since they may well stay the same in all problems.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(state)
    varying = {at: a for at, a in enumerate(leaves) if a.ndim or a.dtype != jnp.int32}
    varying = _follow(varying, inputs)
    return structure.unflatten([varying.get(at, a) for at, a in enumerate(leaves)])


@custom_vmap
def _follow(arrays: Any, inputs: Any) -> Any:
    return arrays


@_follow.def_vmap
def _(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
    arrays = _follow(with_batch_axis(size, batched[:1], operands[:1])[0], operands[1])
    return arrays, jax.tree.map(lambda _: True, arrays)


def loop(going: Callable[[T], jax.Array], step: Callable[[T], T], state: T) -> T:
    """Repeat a self-masking `step` while any problem is `going`."""
    return staging.while_loop(lambda state: anywhere(going(state)), step, state)


def when(needed: jax.Array, step: Callable[[T], T], state: T) -> T:
    """Run a self-masking `step` on a large state, if any problem needs it.

    A loop of one trip, because XLA copies the arrays that pass through a `cond`.
    """
    return staging.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), step(carry[1])),
        (anywhere(needed), state),
    )[1]


@custom_vmap
def _where_entered(needed: jax.Array, new: Any, old: Any) -> Any:
    """`select`, inside a step that the lone flag `needed` guards: only `vmap` can make it false."""
    return new


@_where_entered.def_vmap
def _(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
    chosen = select(*with_batch_axis(size, batched, operands))
    return chosen, jax.tree.map(lambda _: True, chosen)


def _masked(needed: jax.Array, new: T, old: T) -> T:
    """`new` where `needed`. Leaves that a step passed through stay as they are."""
    structure: Any
    leaves, structure = jax.tree.flatten(old)
    pairs = enumerate(zip(structure.flatten_up_to(new), leaves, strict=True))
    changed = {place: a for place, (a, b) in pairs if a is not b}
    chosen = _where_entered(needed, changed, {place: leaves[place] for place in changed})
    return structure.unflatten([chosen.get(place, a) for place, a in enumerate(leaves)])


def produce(needed: jax.Array, step: Callable[[T], tuple[U, T]], state: T) -> tuple[U, T]:
    """`when`, for a step that also has an output: zeros if no problem needs it."""
    step = staging.jit(step)  # One trace serves both the shapes and the loop.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state)[0])
    return when(needed, lambda carry: step(carry[1]), (blank, state))


def update_if(needed: jax.Array, step: Callable[[T], T], state: T) -> T:
    """Apply `step` to a small state where `needed`, and skip it if no problem needs it."""
    return lax.cond(anywhere(needed), lambda: _masked(needed, step(state), state), lambda: state)


def update_when(needed: jax.Array, step: Callable[[T], T], state: T) -> T:
    """`update_if`, for a state that is too large to be copied whenever `step` is skipped."""
    return when(needed, lambda old: _masked(needed, step(old), old), state)


def update_each(needed: jax.Array, step: Callable[..., T], states: T, *inputs: Any) -> T:
    """`step(state, *inputs)` on those rows of small `states` and `inputs` that are `needed`.

    Without `vmap` a step's branches stay branches and its writes stay out of scatters, so one row,
    or the rows of one kernel, go without it.
    """
    if len(needed) == 1:

        def only(states: T) -> T:
            return repeat(step(*jax.tree.map(lambda a: lax.squeeze(a, (0,)), (states, *inputs))), 1)

        return update_when(needed.reshape(()), only, states)
    if not (in_one_kernel() or interpreted()):
        return when(needed, lambda old: select(needed, jax.vmap(step)(old, *inputs), old), states)

    def serve(row: jax.Array, valid: jax.Array, states: T) -> T:
        new = step(*plan(valid, lambda: take((states, *inputs), row)))
        return put(states, row, new, valid)

    return for_each(needed, serve, states)


def for_each(valid: jax.Array, step: Callable[[jax.Array, jax.Array, T], T], state: T) -> T:
    """Apply a self-masking `step(place, valid, state)` at the `valid` places in turn."""

    def serve(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        left, state = carry
        place = argmax(left)
        return left & (indices(len(left)) != place), step(place, left.any(), state)

    return loop(lambda carry: carry[0], serve, (valid, state))[1]


def plan(needed: jax.Array, read: Callable[[], T]) -> T:
    """Finish the reads that decide a write; zeros if no problem needs them.

    XLA updates an array in place only if every read of it provably comes before the write, and
    it freely moves a read into a later kernel. Reads cannot leave a `cond`.
    """
    read = staging.jit(read)  # One trace serves both the shapes and the branch.
    shapes = jax.eval_shape(read)
    return lax.cond(anywhere(needed), read, lambda: jax.tree.map(jnp.zeros_like, shapes))


def rarely(step: Callable[[T, Any], T], needed: jax.Array, state: T, inputs: Any) -> T:
    """Apply a costly `step(state, inputs)`, which must do nothing unless `needed`.

    Under `vmap` only the problems that need it pay, one after another: among a thousand, some
    problem needs it in almost every iteration. `step` must close over no traced value.
    """

    @custom_vmap
    def single(needed: jax.Array, state: T, inputs: Any) -> T:
        return step(state, inputs)

    @custom_vmap
    def many(needed: jax.Array, state: T, inputs: Any) -> T:
        def serve(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            waiting, state = carry
            lane = argmax(waiting)
            new = step(*take((state, inputs), lane))
            state = jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, lane, 0), state, new
            )
            return waiting & (indices(len(waiting)) != lane), state

        return staging.while_loop(lambda carry: carry[0].any(), serve, (needed, state))[1]

    @single.def_vmap
    def _(size: int, batched: Any, *operands: Any) -> tuple[T, Any]:
        out = many(*with_batch_axis(size, batched, operands))
        return out, jax.tree.map(lambda _: True, out)

    @many.def_vmap
    def _(size: int, batched: Any, *operands: Any) -> tuple[T, Any]:
        operands = with_batch_axis(size, batched, operands)
        out = many(*jax.tree.map(lambda a: lax.collapse(a, 0, 2), operands))
        out = jax.tree.map(lambda a, b: a.reshape(b.shape), out, operands[1])
        return out, jax.tree.map(lambda _: True, out)

    return single(needed, state, inputs)
