"""Loops and conditionals that stay cheap on large states, also under `vmap`.

`vmap` turns a `cond` or `while_loop` whose predicate differs between problems into a select over
the whole state. The functions here share one predicate among all problems instead. So a step may
run for a problem that has nothing to do. A *self-masking* step leaves such a problem unchanged.

- `compute_if` returns a value, and changes no state.
- `update_if` applies any step, and keeps its result only where it is needed.
- `run_if_any` applies a self-masking step, which saves that select over a large state.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxglobal.backend import fold, staging, vmap_or_loop, with_batch_axis
from jaxglobal.base.trees import argmax, indices, put, repeat, select, take

T = TypeVar("T")


@custom_vmap
def anywhere(mask: jax.Array) -> jax.Array:
    """Whether `mask` holds anywhere, in any problem of any enclosing `vmap`."""
    return fold(jnp.logical_or, mask.ravel())


@anywhere.def_vmap
def _(size: int, batched: Any, mask: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(mask), False


def loop(going: Callable[[T], jax.Array], step: Callable[[T], T], state: T) -> T:
    """Repeat a self-masking `step` while any problem is `going`."""
    return staging.while_loop(lambda state: anywhere(going(state)), step, state)


def run_if_any(
    needed: jax.Array, step: Callable[[T], Any], state: T, *, has_output: bool = False
) -> Any:
    """Apply a self-masking `step` in place, unless no problem needs it.

    With `has_output`, `step` and this function return `(output, state)`. The output of a skipped
    step is zeros.
    """
    if has_output:
        step = staging.jit(step)  # One trace serves both the shapes and the loop.
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state)[0])
        return run_if_any(needed, lambda carry: step(carry[1]), (zeros, state))
    # A loop of one trip, because XLA copies the arrays that pass through a `cond`.
    return staging.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), step(carry[1])),
        (anywhere(needed), state),
    )[1]


@custom_vmap
def _select_under_vmap(needed: jax.Array, new: Any, old: Any) -> Any:
    """`select`, inside a step that runs only if `needed`. It can be false only under `vmap`."""
    return new


@_select_under_vmap.def_vmap
def _(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
    chosen = select(*with_batch_axis(size, batched, operands))
    return chosen, jax.tree.map(lambda _: True, chosen)


def _masked(needed: jax.Array, new: T, old: T) -> T:
    """`new` where `needed`. Leaves that a step passed through stay as they are."""
    structure: Any
    leaves, structure = jax.tree.flatten(old)
    pairs = enumerate(zip(structure.flatten_up_to(new), leaves, strict=True))
    changed = {place: a for place, (a, b) in pairs if a is not b}
    chosen = _select_under_vmap(needed, changed, {place: leaves[place] for place in changed})
    return structure.unflatten([chosen.get(place, a) for place, a in enumerate(leaves)])


def update_if(needed: jax.Array, step: Callable[[T], T], state: T, *, in_place: bool = False) -> T:
    """`step(state)` where `needed`, else `state`. A large state is worth updating `in_place`."""
    if in_place:
        return run_if_any(needed, lambda old: _masked(needed, step(old), old), state)
    return lax.cond(anywhere(needed), lambda: _masked(needed, step(state), state), lambda: state)


def update_each(needed: jax.Array, step: Callable[..., T], states: T, *inputs: Any) -> T:
    """`step(state, *inputs)` on those rows of small `states` and `inputs` that are `needed`."""

    def only_row(states: T) -> T:
        return repeat(step(*jax.tree.map(lambda a: lax.squeeze(a, (0,)), (states, *inputs))), 1)

    def all_rows(states: T) -> T:
        return select(needed, jax.vmap(step)(states, *inputs), states)

    def one_row(row: jax.Array, valid: jax.Array, states: T) -> T:
        new = step(*compute_if(valid, lambda: take((states, *inputs), row)))
        return put(states, row, new, valid)

    if len(needed) == 1:
        return update_if(needed.reshape(()), only_row, states, in_place=True)
    return vmap_or_loop(
        lambda: run_if_any(needed, all_rows, states), lambda: for_each(needed, one_row, states)
    )


def for_each(valid: jax.Array, step: Callable[[jax.Array, jax.Array, T], T], state: T) -> T:
    """Apply a self-masking `step(place, valid, state)` at the `valid` places in turn."""

    def next_one(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        left, state = carry
        place = argmax(left)
        return left & (indices(len(left)) != place), step(place, left.any(), state)

    return loop(lambda carry: carry[0], next_one, (valid, state))[1]


def compute_if(needed: jax.Array, read: Callable[[], T]) -> T:
    """`read()`, or zeros if no problem needs it.

    Use it for the reads that decide a write. XLA updates an array in place only if every read
    provably comes first. It may move a read into a later kernel, but not out of a `cond`.
    """
    read = staging.jit(read)  # One trace serves both the shapes and the branch.
    shapes = jax.eval_shape(read)
    return lax.cond(anywhere(needed), read, lambda: jax.tree.map(jnp.zeros_like, shapes))


def skip_idle_problems(step: Callable[[T, Any], T], needed: jax.Array, state: T, inputs: Any) -> T:
    """Apply a costly `step(state, inputs)`, which must do nothing unless `needed`.

    Under `vmap` it runs for the problems that need it, one after another. Among a thousand, some
    problem needs it in almost every iteration. `step` must close over no traced value.
    """

    @custom_vmap
    def single(needed: jax.Array, state: T, inputs: Any) -> T:
        return step(state, inputs)

    @custom_vmap
    def many(needed: jax.Array, state: T, inputs: Any) -> T:
        def next_one(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            waiting, state = carry
            problem = argmax(waiting)
            new = step(*take((state, inputs), problem))
            state = jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, problem, 0), state, new
            )
            return waiting & (indices(len(waiting)) != problem), state

        return staging.while_loop(lambda carry: carry[0].any(), next_one, (needed, state))[1]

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
