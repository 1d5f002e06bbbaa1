"""Random expressions over random boxes, against dense sampling in extended precision.

Compiling takes a second an expression. So most are data for one small machine, whose every
instruction the interval interpreter bounds; `--compiled` more are traced and compiled whole, which
lets XLA work across their operations. It exits with 1 if any value lies outside its bounds.
"""

import collections
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks import report
from jaxglobal.intervals.arithmetic import between
from jaxglobal.intervals.enclosure import FINITE, NOT_FINITE, Enclosure
from jaxglobal.intervals.evaluation import enclose, variables

VARIABLES, CONSTANTS, LENGTH = 3, 2, 8
_UNARY = """negative abs square sqrt cbrt exp expm1 log log1p sin cos tan arcsin arccos arctan sinh
    cosh tanh arcsinh arccosh arctanh floor sign"""
_BINARY = "add subtract multiply divide maximum minimum power arctan2"
OPERATIONS: list[Callable[[Any, Any, Any], Any]] = [
    *(lambda xp, a, b, name=name: getattr(xp, name)(a) for name in _UNARY.split()),
    lambda xp, a, b: a * a * a if xp is np else a**3,
    lambda xp, a, b: xp.where(a < b, a, -b),
    *(lambda xp, a, b, name=name: getattr(xp, name)(a, b) for name in _BINARY.split()),
]
_ODDS = np.array([1] * (len(OPERATIONS) - 8) + [6, 6, 8, 3, 1, 1, 1, 1])


def draw(rng: np.random.Generator, boxes: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """Instructions [LENGTH, 3] of an operation and two registers, constants, and boxes."""
    filled = VARIABLES + CONSTANTS + np.arange(LENGTH)
    first = np.where(rng.random(LENGTH) < 0.7, filled - 1, rng.integers(filled))
    first[0] = 0
    kinds = rng.choice(len(OPERATIONS), LENGTH, p=_ODDS / _ODDS.sum())
    second = rng.integers(filled)
    # What does not depend on x counts as exact once it is rounded, so every instruction must.
    fixed = np.isin([first, second], VARIABLES + np.arange(CONSTANTS))
    first[fixed[0] & (fixed[1] | (kinds <= len(_UNARY.split())))] = 0
    code = np.stack([kinds, first, second], 1).astype(np.int32)
    constants = np.where(
        rng.random(CONSTANTS) < 0.5, rng.integers(-3, 4, CONSTANTS), rng.normal(size=CONSTANTS)
    )
    middles = rng.normal(size=(VARIABLES, boxes)) * 10.0 ** rng.choice(
        [-9, -1, 0, 0, 0, 1, 6], boxes
    )
    ends = middles + rng.normal(size=(2, *middles.shape)) * 10 ** rng.uniform(-9, 1, boxes)
    ends = np.where(rng.random(ends.shape) < 0.1, ends.round(), ends)
    return code, constants.astype(dtype), np.sort(ends.astype(dtype), axis=0)


def written_out(xp: Any, code: np.ndarray, constants: Any, x: Any) -> list[Any]:
    """The value after each instruction."""
    registers = [*x, *(each + xp.zeros_like(x[0]) for each in constants)]
    for kind, first, second in code:
        registers.append(OPERATIONS[kind](xp, registers[first], registers[second]))
    return registers[-LENGTH:]


def machine(code: jax.Array, constants: jax.Array, x: jax.Array) -> jax.Array:
    branches = [functools.partial(each, jnp) for each in OPERATIONS]

    def execute(registers: jax.Array, line: Any) -> tuple[jax.Array, jax.Array]:
        place, (kind, first, second) = line
        value = lax.switch(kind, branches, registers[first], registers[second])
        return lax.dynamic_update_index_in_dim(registers, value, place, 0), value

    start = jnp.concatenate([x, constants, jnp.zeros(LENGTH, x.dtype)])
    return lax.scan(execute, start, (VARIABLES + CONSTANTS + np.arange(LENGTH), code))[1]


def bounder(function: Callable[..., jax.Array]) -> Callable[..., Enclosure]:
    """`function(*data, x)` over boxes, and at points for the rounding of a difference."""

    @jax.jit
    def bound(ends: jax.Array, *data: Any) -> Enclosure:
        jaxpr = jax.make_jaxpr(function)(*data, ends[0, :, 0])
        return enclose(jaxpr, *data, variables(between(*ends), np.eye(VARIABLES)))[0]

    return bound


def judge(
    bound: Callable[..., Enclosure], case: tuple, rng: np.random.Generator, samples: int
) -> dict[str, int]:
    code, constants, ends = case
    boxes = ends.shape[-1]
    shares = rng.uniform(-0.1, 1.1, (VARIABLES, samples, boxes))  # Some fall on faces and corners.
    lo, hi = ends[:, :, None]
    x = np.clip((lo + shares * (hi - lo)).astype(ends.dtype), lo, hi)
    # The first samples are boxes too, so that their difference is known to within rounding.
    pairs = np.stack([x[:, 0], x[:, 1]])
    found = jax.device_get(bound(np.concatenate([ends, pairs[[0, 0]], pairs[[1, 1]]], -1)))
    over, first, second = (found.map(lambda a, k=k: np.split(a, 3, -1)[k]) for k in range(3))
    with np.errstate(all="ignore"):
        truth = np.stack(
            written_out(np, code, constants.astype(np.longdouble), x.astype(np.longdouble))
        )
        # Nothing is claimed after a division by zero, and the samples may overflow or underflow.
        lost = np.isinf(truth) | (
            (truth != 0) & (np.abs(truth) < np.finfo(truth.dtype).tiny ** 0.5)
        )
        judged = ~np.maximum.accumulate(lost)
        inside = (over.value.lo <= truth) & (truth <= over.value.hi) & (over.doubt < NOT_FINITE)
        right = np.where(np.isnan(truth), over.doubt != FINITE, inside)

        step = x[:, 1].astype(np.longdouble) - x[:, 0]
        rises = np.where(step == 0, 0, np.stack([over.slopes.lo * step, over.slopes.hi * step]))
        slack = 8 * np.finfo(step.dtype).eps * np.abs(rises).sum((0, 2))
        least, most = (
            a.astype(step.dtype)[:, 0] - b[:, 0]
            for a, b in ((second.value.lo, first.value.hi), (second.value.hi, first.value.lo))
        )
        steep = (least > rises.max(0).sum(1) + slack) | (most < rises.min(0).sum(1) - slack)
    smooth = (over.doubt[:, 0] == FINITE) & np.isfinite(slack)
    outside = {
        "values outside": (judged & ~right).sum(),
        "slopes outside": (steep & (over.doubt[:, 0] == FINITE)).sum(),
    }
    if any(outside.values()):
        print(f"{outside} for {code.tolist()}, {constants.tolist()}", file=sys.stderr)
    return {"values": judged.sum(), "bounded slopes": smooth.sum(), **outside}


def main() -> None:
    flags = report.arguments(
        __doc__, expressions=100_000, compiled=100, boxes=4, samples=64, seed=0
    )
    rng, dtype = np.random.default_rng(flags.seed), np.dtype(f"float{flags.bits}")
    shared, rows = bounder(machine), []
    for name, count in ("on the machine", flags.expressions), ("compiled whole", flags.compiled):
        counts: collections.Counter[str] = collections.Counter()
        for _ in range(count):
            code, constants, _ = case = draw(rng, flags.boxes, dtype)
            bound = lambda ends: shared(ends, code, constants)  # noqa: B023, E731
            if name == "compiled whole":
                bound = bounder(lambda x: jnp.stack(written_out(jnp, code, constants, x)))  # noqa: B023
            counts.update(judge(bound, case, rng, flags.samples))
        rows.append([name, count, *(counts[each] for each in _COLUMNS)])
    report.table(f"Random expressions in {dtype}", ["", "expressions", *_COLUMNS], rows)
    sys.exit(any(any(row[-2:]) for row in rows))


_COLUMNS = "values", "bounded slopes", "values outside", "slopes outside"

if __name__ == "__main__":
    main()
