"""`minimize` and `maximize`: read the arguments, choose who solves."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import jax

from jaxglobal._keywords import with_advice
from jaxglobal.base import checks
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine import assemble
from jaxglobal.engine.method import Method
from jaxglobal.engine.result import Result
from jaxglobal.methods import choose_method
from jaxglobal.objective import precision
from jaxglobal.objective.functions import parse_functions
from jaxglobal.run import solve, split_cost
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import Monitor
from jaxglobal.space.parse import broadcast_to_start, parse_bounds


@with_advice
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    equalities: Any = (),
    equality_tol: float | None = None,
    ordered: bool = True,
    method: Method | None = None,
    max_trials: int | None = None,
    target: Any = None,
    patience: int | None = None,
    batch_size: int | None = None,
    x0: Any = None,
    jac: bool | None = None,
    jit: bool = True,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    max_time: float | None = None,
    workers: int | Executor | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    warm_start: Any = None,
    comm: Any = None,
    asynchronous: bool = False,
) -> Result:
    """Find the global minimum of `fun` within `bounds`.

    Args:
        fun: `fun(x, *args)` takes one point and returns one number. A non-finite value, or a
            marker like 1e30, is a failed trial.
        bounds: `(low, high)` pairs, a dict of pairs, a `Box`, or a pytree of `Real`, `Integer`
            and `Choice`. `x` has the same structure.
        args: further arguments of `fun` and the constraints. New values do not recompile.
        constraints: one or more `g(x, *args) <= 0`, scalar or vector valued, checked in order.
            SciPy's constraint objects and dicts keep SciPy's meaning.
        equalities: one or more `h(x, *args) == 0`. Functions are evaluated off that surface.
        equality_tol: the largest |h| of a feasible point: by default 1e-6, or 1e-4 in float32,
            and less for an equality of a small scale.
        ordered: nothing is called where an earlier inequality fails. With False, every function
            must be defined on the whole box, and descents may cross a boundary.
        method: `Hybrid()` by default.
        max_trials: a hard cap on evaluated points; 1000 N by default.
        target: stop at a feasible value this good.
        patience: stop after so many trials without a real improvement.
        batch_size: trials per iteration; by default chosen from the hardware.
        x0: a point to try first.
        jac: use autodiff if possible (None), never (False), or insist on it (True).
        jit: compile the whole search. With False, `fun` is any callable and gets NumPy float64.
        callback: called with the result so far after each iteration; returns True to stop.
        progress: show a progress bar.
        max_time: stop after this many seconds, compilation included.
        workers: with `jit=False`, run trials on so many processes (-1: one a core), or on an
            `Executor`. Each gets a new point as soon as it is free.
        catch: with `jit=False`, the types of exception that make a failed trial, which is logged.
            Any other stops the run.
        checkpoint: a file that keeps every trial. The same call continues from it.
        warm_start: earlier evaluations, as `(x, values)` or `(x, values, constraints)` with the
            trials along the first axis, as a `Result`, or as the path of a checkpoint, whose bounds
            may be narrower. They count towards `max_trials`.
        comm: an MPI communicator whose ranks all make this call, and search together.
        asynchronous: with `comm`, let no rank wait for another.

    >>> import jax.numpy as jnp, jaxglobal as jg
    >>> result = jg.minimize(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2, [(-3, 3)])
    >>> round(float(result.x[0]), 2)
    -0.43
    """
    return optimize(1, **locals())


@with_advice
def maximize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    equalities: Any = (),
    equality_tol: float | None = None,
    ordered: bool = True,
    method: Method | None = None,
    max_trials: int | None = None,
    target: Any = None,
    patience: int | None = None,
    batch_size: int | None = None,
    x0: Any = None,
    jac: bool | None = None,
    jit: bool = True,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    max_time: float | None = None,
    workers: int | Executor | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    warm_start: Any = None,
    comm: Any = None,
    asynchronous: bool = False,
) -> Result:
    """Find the global maximum, with the arguments of `minimize`. Values keep the user's sign."""
    return optimize(-1, **locals())


def optimize(sign: int, widened: bool | None = None, **arguments: Any) -> Result:
    """A caller that has chosen the precision, and entered its scope, says if it is `widened`."""
    comm, asynchronous = arguments["comm"], arguments["asynchronous"]
    if comm is None:
        job = _read(sign, widened, **arguments)
        with precision.scope(job.widened):
            return (split_cost if split_cost.applies(job.method) else solve).solve(job)
    from jaxglobal import mpi

    with mpi.together(comm):  # Or the other ranks would wait for one whose arguments are wrong.
        job = _read(sign, widened, **arguments)
    with precision.scope(job.widened):
        return mpi.run(job, comm, asynchronous)


def _read(
    sign: int,
    widened: bool | None,
    *,
    fun: Any,
    bounds: Any,
    args: Any,
    constraints: Any,
    equalities: Any,
    equality_tol: Any,
    ordered: Any,
    method: Any,
    max_trials: Any,
    target: Any,
    patience: Any,
    batch_size: Any,
    x0: Any,
    jac: Any,
    jit: Any,
    callback: Any,
    progress: Any,
    max_time: Any,
    workers: Any,
    catch: Any,
    checkpoint: Any,
    warm_start: Any,
    comm: Any,
    asynchronous: Any,
) -> Job:
    checks.one_of("jit", jit, True, False)
    checks.one_of("jac", jac, None, False, True)
    functions = parse_functions(fun, constraints, args, equalities, equality_tol, ordered)
    method = choose_method(method)
    ordered = ordered and not method.needs_every_value()
    functions = replace(functions, ordered=ordered, catch=parse_catch(catch))
    bounds = broadcast_to_start(bounds, x0)
    objective = None
    if jit and widened is None:
        space, objective, widened = precision.choose(
            functions,
            bounds,
            method,
            traceable=not split_cost.applies(method),
            also_traced=(target, patience, x0),
        )
    elif jit:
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
    in_python = workers is not None and not split_cost.applies(method)
    if jit and (in_python or functions.catch):
        raise ValueError(
            f"{'workers' if in_python else 'catch'} needs jit=False: a compiled fun raises "
            "no exceptions, and runs in parallel through batch_size or comm"
        )
    if workers is not None and comm is not None:
        raise ValueError("workers cannot be combined with comm: the ranks are the workers")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be the path of a file, got {checkpoint!r}")
    monitor = Monitor(callback, max_time, progress, max_trials)
    if widened and callback is not None:
        monitor.callback = jax.enable_x64(False)(callback)
    return Job(
        functions=functions,
        space=space,
        method=method,
        max_trials=max_trials,
        batch_size=batch_size,
        target=target,
        patience=patience,
        x0=x0,
        sign=sign,
        jac=jac,
        jit=jit,
        monitor=monitor,
        workers=workers,
        checkpoint=None if checkpoint is None else os.fsdecode(checkpoint),
        warm_start=warm_start,
        bounds=bounds,
        objective=objective,
        widened=bool(widened),
    )


def parse_catch(catch: Any) -> tuple[type[Exception], ...]:
    types = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    if not all(isinstance(each, type) and issubclass(each, Exception) for each in types):
        raise TypeError(f"catch must be a subclass of Exception or a tuple of them, got {catch!r}")
    return types
