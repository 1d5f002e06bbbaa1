"""`has_aux`: what else `fun` returned at the best point.

No loop carries it. A trial in Python may be costly and not repeatable, so the host loop keeps the
best one's. Otherwise `fun` is called once more, which under a trace also gives its derivatives.
"""

from typing import Any

import jax

from jaxglobal.backend import settings
from jaxglobal.engine.result import Later, Result
from jaxglobal.objective import devices, precision
from jaxglobal.objective.costly import Costly, with_value
from jaxglobal.objective.functions import Functions, value_and_aux
from jaxglobal.objective.traced import Objective, trace
from jaxglobal.run import recheck, split_cost
from jaxglobal.run.job import Job
from jaxglobal.space.space import Space


def with_aux(job: Job, result: Result) -> Result:
    """`result` with an `aux` that is computed when it is read, unless it is at hand."""
    if not job.functions.has_aux:
        return result
    kept = dict(job.kept_aux)  # The search may go on, and drop them.

    def aux() -> Any:
        with precision.scope(job.widened):
            row = job.space.from_x(result.x, "x")
            if job.jit:
                return compiled(_completed(job, row), job.space, row, job.widened)
        if not result.success:  # `fun` may be undefined there.
            return None
        if (key := row.tobytes()) in kept:
            return kept[key]
        with recheck.repeating(job) as repeat:
            return repeat(row).aux

    fields: dict[str, Any] = vars(result) | {"aux": Later(aux)}  # `replace` would read them all.
    return Result(**fields)


def compiled(functions: Functions, space: Space, row: Any, widened: bool) -> Any:
    """The `aux` of a JAX function at a row. Its leaves need not all be arrays."""
    layout: list[Any] = []

    def arrays(fun: Any, x: Any, *args: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(value_and_aux(fun(x, *args))[1])
        layout[:] = structure, [None if _is_array(each) else each for each in leaves]
        return list(filter(_is_array, leaves))

    alone = Functions(jax.tree_util.Partial(arrays, functions.fun), (), functions.args, raw=True)
    objective = trace(alone, space)
    with settings.Neutral():
        found = _outputs(objective, row)
    supply = iter(jax.device_get(found) if widened else found)
    return layout[0].unflatten([next(supply) if each is None else each for each in layout[1]])


def _completed(job: Job, row: Any) -> Functions:
    if not split_cost.applies(job.method):
        return job.functions
    return with_value(job.functions, Costly.of(job.method, job.functions, job.space).as_arrays(row))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


@jax.jit
@devices.automatically
def _outputs(objective: Objective, row: jax.Array) -> list[jax.Array]:
    return objective.program.outputs(objective.inputs, row)
