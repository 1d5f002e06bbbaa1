"""NIST's nonlinear regressions in a box or from a guess, beside SciPy's `least_squares`.

`--folder` holds files of the Statistical Reference Datasets. A parameter runs from 0 to ten times
the largest of its two starts and its certified value, on both sides if their signs differ. A set is
solved by a sum of squares within a share of 1e-6 of the certified one, in 1000 N trials. A value
with its derivatives is one trial; with `--jit 0` both solvers take differences, and all count. The
peer is restarted from random points, and its figure is the median over `--seeds`.

With `--guess 1` there are no bounds. Both begin at NIST's first start, which is the far one, and
the peer makes one run. `--guess 2` takes the near start.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import arctan, cos, exp, pi, sin

import jaxglobal as jg
from benchmarks import report

ROUNDING = 1e-20  # Lanczos1's certified sum, 1e-25, is no more than the rounding of its data.


def rational(b: Any, x: Any) -> Any:
    split = len(b) // 2 + 1
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def peaks(b: Any, x: Any) -> Any:
    return b[0] * exp(-b[1] * x) + sum(
        b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def cycles(b: Any, x: Any) -> Any:
    parts = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in parts)


FORMULAS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in FORMULAS.items() for name in names.split()}


@dataclasses.dataclass
class Regression:
    name: str
    x: np.ndarray
    y: np.ndarray
    bounds: np.ndarray  # [N, 2]
    goal: float
    starts: np.ndarray  # [2, N] The far one, and the near one.

    def residuals(self, b: Any) -> jax.Array:
        return MODELS[self.name](b, self.x) - self.y


def read(path: Path) -> Regression:
    lines = [line.split() for line in path.read_text().splitlines()]
    rows = [w for w in lines if len(w) == 6 and w[1] == "=" and w[0][1:].isdigit()]
    given = np.array([words[2:5] for words in rows], float)
    certified = next(float(w[-1]) for w in lines if w[:4] == ["Residual", "Sum", "of", "Squares:"])
    first = max(place for place, words in enumerate(lines) if words[:1] == ["Data:"]) + 1
    y, *x = np.array([words for words in lines[first:] if words], float).T
    widest = 10 * abs(given).max(1)
    bounds = np.column_stack([-widest * (given < 0).any(1), widest * (given > 0).any(1)])
    y = np.log(y) if path.stem == "Nelson" else y
    goal = certified * (1 + 1e-6) + ROUNDING
    return Regression(path.stem, np.squeeze(x), y, bounds, goal, given.T[:2])


def ours(problem: Regression, jit: bool, x0: np.ndarray | None) -> float:
    residuals = problem.residuals if jit else jax.jit(problem.residuals)
    bounds = problem.bounds if x0 is None else None
    result = jg.least_squares(residuals, bounds, x0=x0, target=problem.goal, jit=jit)
    return int(result.nfev) if result.fun <= problem.goal else np.inf


class Stop(BaseException):
    pass


def peer(problem: Regression, residuals: Any, jacobian: Any, x0: Any, seed: int) -> float:
    generator, count = np.random.default_rng(seed), 0

    def counted(b: np.ndarray) -> np.ndarray:
        nonlocal count
        if (count := count + 1) > 1000 * len(b):
            raise Stop(np.inf)
        values = np.asarray(residuals(b))
        if values @ values <= problem.goal:
            raise Stop(count)
        return values

    while True:
        start = generator.uniform(*problem.bounds.T) if x0 is None else x0
        limits = {"bounds": problem.bounds.T} if x0 is None else {"max_nfev": 1000 * len(x0)}
        try:
            with warnings.catch_warnings(action="ignore"):
                scipy.optimize.least_squares(counted, start, jacobian, **limits)
        except (ValueError, np.linalg.LinAlgError):  # It met a value that is not finite.
            pass
        except Stop as stop:
            return stop.args[0]
        if x0 is not None:
            return np.inf


def main() -> None:
    flags = report.arguments(__doc__, folder=".", jit=1, seeds=5, guess=0)
    counts = []

    def rows() -> Iterator[list[Any]]:
        for problem in map(read, sorted(Path(flags.folder).glob("*.dat"))):
            exact = jax.jit(jax.jacfwd(problem.residuals))
            jacobian = (lambda b, exact=exact: np.asarray(exact(b))) if flags.jit else "2-point"
            x0 = problem.starts[flags.guess - 1] if flags.guess else None
            restarts = functools.partial(peer, problem, jax.jit(problem.residuals), jacobian, x0)
            theirs = np.median([restarts(seed) for seed in range(flags.seeds)])
            counts.append((ours(problem, bool(flags.jit), x0), theirs))
            yield [problem.name, *(f"{n:,.0f}" if n < np.inf else "-" for n in counts[-1])]
        solved = np.isfinite(counts)
        yield ["solved", *solved.sum(0)]
        means = np.exp(np.log(np.array(counts)[solved.all(1)]).mean(0))
        yield ["geometric mean, where both solve", *(f"{mean:.0f}" for mean in means)]

    report.table("Trials", ["", "jaxglobal", "SciPy"], rows())


if __name__ == "__main__":
    main()
