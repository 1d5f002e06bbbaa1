"""A whole solve as an ordinary JAX function, for `jit`, `vmap` and `grad`.

The search is one primitive that counts the `vmap`s around it, so that how to run a batch of
problems is settled only when the platform is known. An accelerator runs them in lockstep. A CPU
that can make the loop one kernel runs them one after another: no problem waits for the slowest,
and each one's arrays stay in the cache.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxglobal.backend import by_platform, kernel, settings
from jaxglobal.engine.engine import Engine, State
from jaxglobal.engine.result import Result, map_x
from jaxglobal.objective import devices
from jaxglobal.objective.sensitivity import attach_derivatives
from jaxglobal.objective.traced import Objective
from jaxglobal.run import fused
from jaxglobal.run.batching import batched_like
from jaxglobal.store.log import Log

Leaves = Sequence[jax.Array]
Levels = tuple[tuple[int, tuple[bool, ...]], ...]
"""For each `vmap`, innermost first: its size, and which leaves have its axis."""


@settings.neutrally
@jax.jit
def solve(engine: Engine, objective: Objective) -> Result:
    leaves, structure = jax.tree.flatten(lax.stop_gradient((engine, objective)))
    # The primitive would hide effects from JAX, and which outputs nobody reads.
    if objective.program.jaxpr.effects or (engine.setup.wide and not devices.on_a_mesh(leaves)):
        found, log = _whole(structure, leaves)
    else:
        outputs = _search(structure, ())(*map(jnp.asarray, leaves))
        found, log = jax.tree.unflatten(jax.tree.structure(_shapes(engine)), outputs)
    row, fun = devices.automatically(attach_derivatives)(engine, objective, found.x, found.fun)
    found = replace(found, x=row, fun=fun, trials=engine.trials(log))
    return map_x(engine.setup.space, found)


def _outputs(engine: Engine, state: State) -> tuple[Result, Log]:
    return engine.summary(engine.reviewed(state), trials=False), state.log


@jax.jit
def _initial_outputs(engine: Engine) -> tuple[Result, Log]:
    return _outputs(engine, engine.init())


def _shapes(engine: Engine) -> tuple[Result, Log]:
    plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), engine)
    with settings.no_mesh(), settings.Neutral():
        return _initial_outputs.eval_shape(plain)


def _whole(structure: Any, leaves: Leaves) -> tuple[Result, Log]:
    engine, objective = structure.unflatten(leaves)
    inputs = engine, fused.Source(objective), fused.FOREVER
    state = batched_like(engine.init(), leaves) if engine.setup.wide else engine.init()
    return _outputs(engine, fused.iterate(inputs, state))


def _one(structure: Any, leaves: Leaves) -> list[jax.Array]:
    return jax.tree.leaves(_whole(structure, leaves))


def _search(structure: Any, levels: Levels) -> Callable[..., list[jax.Array]]:
    @custom_vmap
    def search(*leaves: jax.Array) -> list[jax.Array]:
        return _primitive(*leaves, structure=structure, levels=levels)

    @search.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: jax.Array) -> tuple[list, list[bool]]:
        def deeper(size: int, leaves: Leaves) -> list[jax.Array]:
            return _search(structure, (*levels, (size, tuple(batched))))(*leaves)

        outputs = devices.share_problems(deeper, size, batched, leaves)
        return outputs, [True] * len(outputs)

    return search


def _output_shapes(*leaves: Any, structure: Any, levels: Levels) -> list[jax.ShapeDtypeStruct]:
    depths = (sum(batched[place] for _, batched in levels) for place in range(len(leaves)))
    single = [
        jax.ShapeDtypeStruct(a.shape[k:], a.dtype) for a, k in zip(leaves, depths, strict=True)
    ]
    sizes = tuple(size for size, _ in reversed(levels))
    outputs = jax.tree.leaves(_shapes(structure.unflatten(single)[0]))
    return [jax.ShapeDtypeStruct(sizes + a.shape, a.dtype) for a in outputs]


def _in_lockstep(*leaves: jax.Array, structure: Any, levels: Levels) -> list[jax.Array]:
    run: Callable[[Leaves], list[jax.Array]] = functools.partial(_one, structure)
    for size, batched in levels:
        run = jax.vmap(run, ([0 if has else None for has in batched],), axis_size=size)
    return run(list(leaves))


def _in_turn(structure: Any, levels: Levels, leaves: Leaves, _: None) -> list[jax.Array]:
    if not levels:
        return _one(structure, leaves)
    size, batched = levels[-1]

    def problem(number: jax.Array) -> list[jax.Array]:
        own = [a[number] if has else a for a, has in zip(leaves, batched, strict=True)]
        return _in_turn(structure, levels[:-1], own, None)

    return lax.map(problem, jnp.arange(size, dtype=jnp.int32))


def _on_cpu(*leaves: jax.Array, structure: Any, levels: Levels) -> list[jax.Array]:
    def lockstep(leaves: Leaves, _: None) -> list[jax.Array]:
        return _in_lockstep(*leaves, structure=structure, levels=levels)

    engine, objective = structure.unflatten(leaves)
    if engine.setup.wide or not kernel.accepted():
        return lockstep(leaves, None)
    if levels and not kernel.supported(objective.program.jaxpr):
        return lockstep(leaves, None)
    in_turn = functools.partial(_in_turn, structure, levels)
    return kernel.as_one_kernel(in_turn, leaves, otherwise=lockstep if levels else None)


def _rule(run: Callable[..., list[jax.Array]]) -> Callable[..., list[jax.Array]]:
    @settings.neutrally  # JAX traces it as late as it lowers the caller's program.
    def rule(*leaves: jax.Array, **parameters: Any) -> list[jax.Array]:
        return devices.on_each_device(functools.partial(run, **parameters), *leaves)

    return rule


_primitive = by_platform("global_search", _output_shapes, _rule(_in_lockstep), _rule(_on_cpu))
