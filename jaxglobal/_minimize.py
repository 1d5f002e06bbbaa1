"""`minimize` and `maximize`: read the arguments, choose a driver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxglobal.base import checks
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.drivers import compiled, host, transformable
from jaxglobal.drivers.functions import parse_functions
from jaxglobal.drivers.job import Job
from jaxglobal.drivers.monitor import Monitor
from jaxglobal.methods import assemble
from jaxglobal.methods.base import Method
from jaxglobal.methods.result import Result
from jaxglobal.space.parse import parse_bounds


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    method: Method | None = None,
    max_trials: int | None = None,
    target: Any = None,
    batch_size: int | None = None,
    x0: Any = None,
    jac: bool | None = None,
    jit: bool = True,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    max_time: float | None = None,
    comm: Any = None,
    asynchronous: bool = False,
) -> Result:
    """Find the global minimum of `fun` within `bounds`.

    Args:
        fun: `fun(x, *args)` takes one point and returns one number. A non-finite value is a
            failed trial.
        bounds: `(low, high)` pairs, a dict of pairs, a `Box`, or a pytree of `Real`, `Integer`
            and `Choice`. `x` has the same structure.
        args: further arguments of `fun` and the constraints. New values do not recompile.
        constraints: one or more `g(x, *args) <= 0`, scalar or vector valued, checked in order.
        method: `Hybrid()` by default.
        max_trials: a hard cap on evaluated points; 1000 N by default.
        target: stop at a feasible value this good.
        batch_size: trials per iteration; by default chosen from the hardware.
        x0: a point to try first.
        jac: use autodiff if possible (None), never (False), or insist on it (True).
        jit: compile the whole search. With False, `fun` is any callable and gets NumPy float64.
        callback: called with the result so far after each iteration; returns True to stop.
        progress: show a progress bar.
        max_time: stop after this many seconds, compilation included.
        comm: an MPI communicator whose ranks all make this call, and search together.
        asynchronous: with `comm`, let no rank wait for another.

    >>> import jax.numpy as jnp, jaxglobal as jg
    >>> result = jg.minimize(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2, [(-3, 3)])
    >>> round(float(result.x[0]), 2)
    -0.43
    """
    return _optimize(1, **locals())


def maximize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    method: Method | None = None,
    max_trials: int | None = None,
    target: Any = None,
    batch_size: int | None = None,
    x0: Any = None,
    jac: bool | None = None,
    jit: bool = True,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    max_time: float | None = None,
    comm: Any = None,
    asynchronous: bool = False,
) -> Result:
    """Find the global maximum, with the arguments of `minimize`. Values keep the user's sign."""
    return _optimize(-1, **locals())


def _optimize(
    sign: int,
    *,
    fun: Any,
    bounds: Any,
    args: Any,
    constraints: Any,
    method: Any,
    max_trials: Any,
    target: Any,
    batch_size: Any,
    x0: Any,
    jac: Any,
    jit: Any,
    callback: Any,
    progress: Any,
    max_time: Any,
    comm: Any,
    asynchronous: Any,
) -> Result:
    checks.one_of("jit", jit, True, False)
    checks.one_of("jac", jac, None, False, True)
    functions = parse_functions(fun, constraints, args)
    method = assemble.choose_method(method)
    functions = replace(functions, ordered=not method.needs_every_value())
    if jit:
        space = parse_bounds(bounds)
    else:
        if jac:
            raise ValueError("jac=True needs jit=True: JAX cannot differentiate plain Python")
        if inside_a_trace() or is_traced((functions, bounds, method, target, x0)):
            raise TypeError("jit=False runs in Python, so it cannot be under jit, vmap or grad")
        with jax.enable_x64():
            space = parse_bounds(bounds)
    max_trials = assemble.choose_budget(space, max_trials)
    checks.one_of("asynchronous", asynchronous, False, True)
    if asynchronous and comm is None:
        raise ValueError("asynchronous=True needs comm, an MPI communicator")
    job = Job(
        functions=functions,
        space=space,
        method=method,
        max_trials=max_trials,
        batch_size=batch_size,
        target=target,
        x0=x0,
        sign=sign,
        jac=jac,
        jit=jit,
        monitor=Monitor(callback, max_time, progress, max_trials),
    )
    if comm is not None:
        from jaxglobal.drivers import mpi

        return mpi.run(job, comm, asynchronous)
    if getattr(method, "costly", None) is not None:
        from jaxglobal.drivers import split_cost

        return split_cost.run(job)
    if not jit:
        with job.monitor:
            return host.run(job.engine, functions, job.monitor)
    engine, objective = job.compile()
    if inside_a_trace() or is_traced((engine, objective)):
        if job.monitor.in_use:
            name = job.monitor.in_use[0]
            raise TypeError(f"{name} needs Python, so it cannot be under jit, vmap or grad")
        return transformable.solve(engine, objective)
    with job.monitor:
        return compiled.run(engine, objective, job.monitor)
