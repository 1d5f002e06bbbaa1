"""Real `mpirun` jobs: the speed-up with a trial of 1 ms, and how busy ranks are if trials vary.

python -m benchmarks.mpi [speed] [busy] [--trials 2000] [--ranks 2] [--method Hybrid]
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg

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
    burn, spent = jax.jit(compiled_burner), []
    for _ in range(6):
        began = time.perf_counter()
        burn(jnp.ones(4), 10**6).block_until_ready()
        spent.append(time.perf_counter() - began)
    return int(10**3 / np.median(spent))


def timed(fun: Any, comm: Any, options: argparse.Namespace, **given: Any) -> float:
    """The seconds of a whole call, after one that compiles and stops at its first trial."""
    given["method"] = getattr(jg, options.method)()
    if comm.size > 1:
        given["comm"] = comm
    search = functools.partial(jg.minimize, fun, BOUNDS, jac=False, **given)
    search(target=1e9)
    comm.Barrier()
    began = time.perf_counter()
    assert search().nfev == given["max_trials"]
    return max(comm.allgather(time.perf_counter() - began))


def speed_rank(comm: Any, options: argparse.Namespace) -> dict[str, float]:
    seconds = {}
    for name, mode in MODES.items():
        if comm.size > 1 or not mode["asynchronous"]:
            fun, args = (compiled_burner, (options.steps,)) if mode["jit"] else (python_burner, ())
            seconds[name] = timed(fun, comm, options, args=args, max_trials=options.trials, **mode)
    return seconds


def busy_rank(comm: Any, options: argparse.Namespace) -> dict[str, float]:
    random, spans, busy = np.random.default_rng(comm.rank), [], {}

    def sleeper(x: np.ndarray) -> float:
        began = time.perf_counter()
        time.sleep(random.uniform(0.01, 0.1))
        spans.append((began, time.perf_counter() - began))
        return ripples(x)

    for name, mode in MODES.items():
        if not mode["jit"]:
            wall = timed(sleeper, comm, options, max_trials=options.sleeps, **mode)
            since = time.perf_counter() - wall
            asleep = sum(length for began, length in spans if began >= since)
            busy[name] = comm.allreduce(asleep) / comm.size / wall
    return busy


def launch(ranks: int, binding: str, *arguments: str) -> dict[str, float]:
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    flags = f"-n {ranks} --oversubscribe --bind-to {binding} --mca pml ob1 --mca btl self,sm"
    script = sys.executable, "-m", "benchmarks.mpi", *sys.argv[1:], *arguments
    output = subprocess.check_output(["mpirun", *flags.split(), *script], env=environment)
    return json.loads(output.splitlines()[-1])


def speed(options: argparse.Namespace) -> None:
    arguments = "--rank-of", "speed", "--steps", str(steps_in_a_millisecond())
    one, many = (launch(n, "hwthread:overload-allowed", *arguments) for n in (1, options.ranks))
    print(f"{options.trials} trials of 1 ms of CPU, {options.method}, each rank on one core:\n")
    print(f"| objective and mode | one process, s | {options.ranks} ranks, s | speed-up |")
    print("| --- " * 4 + "|")
    for name, seconds in many.items():
        alone = one[name.replace("asynchronous", "synchronous")]
        print(f"| {name} | {alone:.2f} | {seconds:.2f} | {alone / seconds:.2f} |")


def busy(options: argparse.Namespace) -> None:
    shares = launch(4, "none", "--rank-of", "busy")
    print(f"\n{options.sleeps} trials that sleep 10 to 100 ms, {options.method}, on 4 ranks:\n")
    print("| mode | time in trials |\n| --- | --- |")
    for name, share in shares.items():
        print(f"| {name} | {share:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["speed", "busy"])
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--sleeps", type=int, default=400)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--method", choices=("GlobalSearch", "Hybrid"), default="GlobalSearch")
    parser.add_argument("--rank-of", help=argparse.SUPPRESS)
    parser.add_argument("--steps", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank_of:
        from mpi4py import MPI

        figures = {"speed": speed_rank, "busy": busy_rank}[options.rank_of](MPI.COMM_WORLD, options)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(figures))
        return
    for table in options.tables:
        {"speed": speed, "busy": busy}[table](options)


if __name__ == "__main__":
    main()
