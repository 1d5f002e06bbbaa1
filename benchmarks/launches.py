"""What XLA's NVIDIA compiler makes of a search, for an H100. It needs no GPU.

Run it with `make launches`, which installs that compiler. A launch is a fusion, copy, sort or
custom call inside a loop, each counted once and all branches included. A wait is a conditional
inside a loop, or a loop whose number of trips is not known beforehand.
"""

import functools
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxglobal as jg
from benchmarks import report

H100 = """gpu_device_info {
    threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
    shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
    device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
    cuda_compute_capability { major: 9 } registers_per_core_limit: 65536
    registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
_LAUNCHES = "fusion", "copy", "sort", "custom-call"
_CALLED = r"(?:body|condition|true_computation|false_computation|to_apply)=%([\w.-]+)"


class Instruction(NamedTuple):
    kind: str
    size: int  # The elements of its largest array.
    text: str


def compiled(function: Callable[..., Any], *shapes: tuple[int, ...]) -> tuple[Any, float]:
    """`function` of float32 arrays, and the seconds that tracing and compiling it took."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    operands = [jax.ShapeDtypeStruct(shape, jnp.float32, sharding=sharding) for shape in shapes]
    began = time.perf_counter()
    return jax.jit(function).lower(*operands).compile(), time.perf_counter() - began


def in_loops(hlo: str) -> list[Instruction]:
    """The loops, and all that they run."""
    computations: dict[str, list[Instruction]] = {}
    for line in hlo.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(", line):
            body = computations["entry" if header[1] else header[2]] = []
        elif found := re.match(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][a-z-]*)\(", line):
            shapes = re.findall(r"\[([\d,]+)\]", found[1])
            size = max((math.prod(map(int, each.split(","))) for each in shapes), default=1)
            body.append(Instruction(found[2], size, line))

    def walk(name: str, looping: bool) -> Iterator[Instruction]:
        for each in computations[name]:
            inside = looping or each.kind == "while"
            yield from [each] * inside
            if each.kind in ("while", "conditional", "call"):
                branches = "".join(re.findall(r"branch_computations=\{(.*?)\}", each.text))
                for called in re.findall(_CALLED, each.text) + re.findall(r"%([\w.-]+)", branches):
                    yield from walk(called, inside)

    return list(walk("entry", False))


def counts(hlo: str) -> tuple[int, int, int]:
    """The launches, the waits, and the elements of the largest copy."""
    program = in_loops(hlo)
    launches = sum(each.kind in _LAUNCHES for each in program)
    waits = sum(
        each.kind == "conditional" or (each.kind == "while" and "known_trip_count" not in each.text)
        for each in program
    )
    copies = (
        each for each in program if re.match(r"\s+(ROOT )?%(\w+_)?copy(_fusion)?\b", each.text)
    )
    return launches, waits, max((each.size for each in copies), default=0)


def ripples(x: jax.Array, shift: jax.Array) -> jax.Array:
    return ((x - shift) ** 2 - jnp.cos(5 * (x - shift))).sum()


def solve(shift: jax.Array, **options: Any) -> tuple[jax.Array, ...]:
    result = jg.minimize(ripples, [(-5, 5)] * len(shift), args=(shift,), **options)
    return result.x, result.fun, result.trials.fun


def fit(data: jax.Array) -> tuple[jax.Array, ...]:
    def residuals(p: jax.Array) -> jax.Array:
        t = jnp.linspace(0, 5, len(data))
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3]) - data

    result = jg.least_squares(residuals, [(0, 5), (0, 2), (0, 20), (0, 7)], max_trials=400)
    return result.x, result.fun, result.trials.fun


def cases() -> Iterator[tuple[str, Callable[..., Any], tuple[int, ...]]]:
    wide = functools.partial(solve, batch_size=1024, max_trials=256 * 1024)
    ball = {"constraints": lambda x, shift: x @ x - 9}
    yield "5 variables, batch 1024", wide, (5,)
    yield "the same with a target", functools.partial(wide, target=-4.9), (5,)
    yield "the same with one constraint", functools.partial(wide, **ball), (5,)
    yield "the same with an equality", functools.partial(wide, equalities=ball["constraints"]), (5,)
    yield "the same on four curves", functools.partial(wide, method=jg.Hybrid(curves=4)), (5,)
    yield "10,000 solves", jax.vmap(solve), (10**4, 5)
    for count in 10**3, 10**4, 10**5, 10**6:
        yield f"{count:,} fits", jax.vmap(fit), (count, 64)
    for method in (
        jg.GlobalSearch(),
        jg.Nested([1, 1]),
        jg.Covering(30.0, 0.1),
        jg.BranchAndBound(1e-3),
    ):
        yield f"`{type(method).__name__}`", functools.partial(solve, method=method), (2,)


def main() -> None:
    flags = report.arguments(__doc__, bits=32, only="")

    def row(name: str, function: Callable[..., Any], shape: tuple[int, ...]) -> list[Any]:
        program, seconds = compiled(function, shape)
        launches, waits, copy = counts(program.as_text())
        problems = shape[0] if shape[1:] else 1
        return [name, f"{seconds:.1f}", launches, waits, f"{copy // problems:,}"]

    header = ["", "seconds to compile", "launches", "waits", "largest copy, numbers a problem"]
    rows = (row(*case) for case in cases() if re.search(flags.only, case[0]))
    report.table("In float32, for an H100", header, rows)


if __name__ == "__main__":
    main()
