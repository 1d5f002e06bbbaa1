"""Whole scripts, as ratios to one that imports JAX and compiles the objective with its gradient.

`--python` names another interpreter, such as one with the newest JAX.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import report

ROOT = Path(__file__).parents[1]
FUNCTION = """
import numpy as np, jax, jax.numpy as jnp
def fun(x):
    return {xp}.sum((x - {edit}) ** 2 - {xp}.cos(5 * x))
"""
FLOOR = "jax.block_until_ready(jax.jit(jax.value_and_grad(fun))(np.zeros({size}, 'f4')))"
SOLVE = """
import jaxglobal as jg
limits = [lambda x: x - 2 - {edit}] * {constrained}
bounds = [(-3, 4 + {edit})] * {size}
print(jg.minimize(fun, bounds, constraints=limits, max_trials={budget}, jit={jit}).fun)
"""
ASK_AND_TELL = """
import jaxglobal as jg
search = jg.Search([(-3, 4 + {edit})] * {size}, max_trials={budget})
state = search.init()
while not search.done(state):
    x, state = search.ask(state)
    state = search.tell(state, x, [fun(point) for point in np.asarray(x)])
print(search.result(state).fun)
"""
OTHERS = {
    "GlobalSampler": """
import optuna
from jaxglobal.integrations.optuna import GlobalSampler
optuna.logging.set_verbosity(optuna.logging.ERROR)
study = optuna.create_study(sampler=GlobalSampler())
study.optimize(lambda t: fun(np.array([t.suggest_float(n, -3, 4 + {edit}) for n in "ab"])), 30)
""",
    "GlobalSearchCV": """
import jaxglobal as jg
from sklearn.linear_model import Ridge
from jaxglobal.integrations.sklearn import GlobalSearchCV
rows = np.random.default_rng(0).normal(size=(30, 3))
space = dict(alpha=jg.Real(1e-3, 1 + {edit}, log=True))
GlobalSearchCV(Ridge(), space, n_trials=20, cv=2).fit(rows, rows.sum(1))
""",
    # What scikit-learn and the fits cost with no search at all.
    "RandomizedSearchCV": """
from scipy.stats import loguniform
from sklearn.linear_model import Ridge
from sklearn.model_selection import RandomizedSearchCV
rows = np.random.default_rng(0).normal(size=(30, 3))
space = dict(alpha=loguniform(1e-3, 1 + {edit}))
RandomizedSearchCV(Ridge(), space, n_iter=20, cv=2).fit(rows, rows.sum(1))
""",
    "command line": """
from jaxglobal.cli import main
open("model.py", "w").write("def fun(x): return (x[0] - {edit}) ** 2 + x[1] ** 2")
main(["minimize", "model.py:fun", "--bounds", "-3:4", "-3:5", "--max-trials", "100"])
""",
}
EDITS = """
import time, jaxglobal as jg
for edit in 0.1, 0.2, 0.3, 0.4:
    began = time.perf_counter()
    jg.minimize(lambda x: jnp.sum((x - edit) ** 2 - jnp.cos(5 * x)), [(-3, 4)] * 2).fun.item()
    print(time.perf_counter() - began)
"""


def run(python: str, script: str, folder: str) -> tuple[float, str]:
    environment = {**os.environ, "JAXGLOBAL_CACHE": f"{folder}/programs", "PYTHONPATH": str(ROOT)}
    began = time.perf_counter()
    done = subprocess.run(
        [python, "-c", script], env=environment, cwd=folder, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def ratios(python: str, script: Callable[[float], str], size: int, repeats: int) -> list[str]:
    """The floor's seconds, and the first and the later scripts' ratios to it: all medians."""
    floor = FUNCTION.format(xp="jnp", edit=0.5) + FLOOR.format(size=size)
    rounds = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            # Each against the floors on either side of it, since a machine's speed drifts.
            scripts = floor, script(0.5), floor, script(0.6), floor
            before, first, between, later, after = (run(python, s, folder)[0] for s in scripts)
        rounds.append((between, 2 * first / (before + between), 2 * later / (between + after)))
    unit, first, later = map(statistics.median, zip(*rounds, strict=True))
    return [f"{unit:.2f}", f"{first:.1f}", f"{later:.1f}"]


def searches(python: str, sizes: list[int], repeats: int) -> Iterator[list[object]]:
    for size, jit, budget, constrained in itertools.product(sizes, (1, 0), (None, 100), (0, 1)):
        case = {"size": size, "jit": bool(jit), "budget": budget, "constrained": constrained}

        def script(edit: float, case: dict = case) -> str:
            return (FUNCTION + SOLVE).format(xp="jnp" if case["jit"] else "np", edit=edit, **case)

        labels = size, bool(jit), budget or 1000 * size, "vector" if constrained else "none"
        yield [*labels, *ratios(python, script, size, repeats)]


def ask_and_tell(python: str, sizes: list[int], repeats: int) -> Iterator[list[object]]:
    """A script with `Search`, as ratios to the same with `minimize(jit=False)`: all medians."""
    for size, budget in itertools.product(sizes, (100, 1000, 10_000)):
        case = {"xp": "np", "size": size, "budget": budget, "jit": False, "constrained": 0}
        rounds = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
                seconds = [
                    run(python, (FUNCTION + body).format(edit=edit, **case), folder)[0]
                    for edit in (0.5, 0.6)
                    for body, folder in ((ASK_AND_TELL, ours), (SOLVE, theirs))
                ]
            rounds.append((seconds[0] / seconds[1], seconds[2] / seconds[3]))
        yield [size, budget, *(f"{statistics.median(r):.2f}" for r in zip(*rounds, strict=True))]


def front_ends(python: str, repeats: int) -> Iterator[list[object]]:
    for name, body in OTHERS.items():

        def script(edit: float, body: str = body) -> str:
            return (FUNCTION + body).format(xp="np", edit=edit)

        yield [name, *ratios(python, script, 2, repeats)]


def main() -> None:
    flags = report.arguments(
        __doc__,
        tables=["searches", "ask-tell", "others", "edits"],
        python=sys.executable,
        sizes=[2, 10],
        repeats=5,
    )
    # An installed package has its bytecode, as JAX does.
    subprocess.run([flags.python, "-m", "compileall", "-q", ROOT / "jaxglobal"], check=True)
    columns = ["floor, s", "first ever", "later"]
    if "searches" in flags.tables:
        header = ["variables", "jit", "trials", "constraint", *columns]
        report.table("Whole scripts", header, searches(flags.python, flags.sizes, flags.repeats))
    if "ask-tell" in flags.tables:
        header = ["variables", "trials", "first ever", "later"]
        rows = ask_and_tell(flags.python, flags.sizes, flags.repeats)
        report.table("Search, as a ratio to minimize(jit=False)", header, rows)
    if "others" in flags.tables:
        report.table("Other front ends", ["", *columns], front_ends(flags.python, flags.repeats))
    if "edits" in flags.tables:
        with tempfile.TemporaryDirectory() as folder:
            output = run(flags.python, FUNCTION.format(xp="jnp", edit=0) + EDITS, folder)[1]
        first, *edited = map(float, output.split())
        row = [f"{first:.2f}", f"{statistics.median(edited):.2f}"]
        report.table("Calls in one process, seconds", ["first ever", "after an edit"], [row])


if __name__ == "__main__":
    main()
