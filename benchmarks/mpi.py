"""Real `mpirun` jobs: the speed-up with a trial of 1 ms, and how busy ranks are if trials vary."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from benchmarks import report

BOUNDS = [(-3.0, 3.0)] * 4
MODES = {
    "compiled, synchronous": {"jit": True, "asynchronous": False},
    "Python, synchronous": {"jit": False, "asynchronous": False},
    "Python, asynchronous": {"jit": False, "asynchronous": True},
}


def ripples(x: Any, xp: Any = np) -> Any:
    return xp.sum(xp.sin(3 * x) + x * x / 4)


def python_burner(x: np.ndarray) -> float:
    until = time.thread_time() + 1e-3
    while time.thread_time() < until:
        pass
    return ripples(x)


def compiled_burner(x: jax.Array, steps: int) -> jax.Array:
    noise = jax.lax.fori_loop(0, steps, lambda _, z: jnp.sin(z) + 0.5, x[0])
    return ripples(x, jnp) + 1e-6 * noise


def steps_in_a_millisecond() -> int:
    burn = functools.partial(jax.jit(compiled_burner), jnp.ones(4), 10**6)
    return int(10**3 / report.seconds(burn, 5))


def timed(fun: Any, comm: Any, method: str, **options: Any) -> float:
    """The seconds of a whole call, after one that compiles and stops at its first trial."""
    options |= {"method": getattr(jg, method)(), "comm": comm if comm.size > 1 else None}
    search = functools.partial(jg.minimize, fun, BOUNDS, jac=False, **options)
    search(target=1e9)
    comm.Barrier()
    began = time.perf_counter()
    assert search().nfev == options["max_trials"]
    return max(comm.allgather(time.perf_counter() - began))


def seconds_by_mode(comm: Any, method: str, trials: int, steps: int) -> dict[str, float]:
    seconds = {}
    for name, mode in MODES.items():
        if comm.size > 1 or not mode["asynchronous"]:
            fun, args = (compiled_burner, (steps,)) if mode["jit"] else (python_burner, ())
            run = functools.partial(timed, fun, comm, method, args=args, max_trials=trials, **mode)
            seconds[name] = float(np.median([run() for _ in range(3)]))
    return seconds


def busy_by_mode(comm: Any, method: str, trials: int) -> dict[str, float]:
    random, spans, busy = np.random.default_rng(comm.rank), [], {}

    def sleeper(x: np.ndarray) -> float:
        began = time.perf_counter()
        time.sleep(random.uniform(0.01, 0.1))
        spans.append((began, time.perf_counter() - began))
        return ripples(x)

    for name, mode in MODES.items():
        if not mode["jit"]:
            wall = timed(sleeper, comm, method, max_trials=trials, **mode)
            since = time.perf_counter() - wall
            asleep = sum(length for began, length in spans if began >= since)
            busy[name] = comm.allreduce(asleep) / comm.size / wall
    return busy


def speed(method: str, trials: int, ranks: int) -> Iterator[list[str]]:
    operands = method, trials, steps_in_a_millisecond()
    one, many = (report.on_ranks(count, seconds_by_mode, *operands) for count in (1, ranks))
    for name, seconds in many.items():
        alone = one[name.replace("asynchronous", "synchronous")]
        yield [name, f"{alone:.2f}", f"{seconds:.2f}", f"{alone / seconds:.2f}"]


def main() -> None:
    flags = report.arguments(
        __doc__, tables=["speed", "busy"], trials=2000, sleeps=400, ranks=2, method="GlobalSearch"
    )
    if "speed" in flags.tables:
        report.table(
            f"{flags.trials} trials of 1 ms of CPU, {flags.method}, each rank on one core",
            ["objective and mode", "one process, s", f"{flags.ranks} ranks, s", "speed-up"],
            speed(flags.method, flags.trials, flags.ranks),
        )
    if "busy" in flags.tables:
        shares = report.on_ranks(4, busy_by_mode, flags.method, flags.sleeps, bind=False)
        report.table(
            f"{flags.sleeps} trials that sleep 10 to 100 ms, {flags.method}, on 4 ranks",
            ["mode", "time in trials"],
            ([name, f"{share:.1%}"] for name, share in shares.items()),
        )


if __name__ == "__main__":
    main()
