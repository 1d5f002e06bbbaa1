"""A quick comparison of the interpreter with XLA, on every kind of kernel. See `startup`."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend.interpreter import bytecode, library
from jaxglobal.backend.interpreter.bytecode import Block, Linked


def main(path: str) -> None:
    """Compile the kernels, and write them to `path` if they pass."""
    code = library.build()
    kernels = library.Library(code)
    inputs = [np.random.default_rng(0).uniform(0.1, 0.9, (11, 11)).astype(t) for t in ("f4", "f8")]

    def both(*matrices: jax.Array) -> list[Any]:
        return [output for matrix in matrices for output in _sample(matrix)]

    with jax.enable_x64():
        program = bytecode.translate(jax.make_jaxpr(both)(*inputs), 0, 0, updates=False)
        found = Linked(program, kernels, Block(()), Block(()))(*inputs)
        for ours, theirs in zip(found, jax.jit(both)(*inputs), strict=True):
            rtol = {"f": 1e-5, "d": 1e-12}.get(ours.dtype.char, 0)
            if not np.allclose(ours, theirs, rtol, atol=0, equal_nan=True):
                raise SystemExit("a result differs from XLA's")
    Path(path).write_bytes(code)


def _sample(x: jax.Array) -> list[jax.Array]:
    rows = jnp.argsort((x[0] * 1024).astype(jnp.int32)).astype(jnp.int32)
    words = (x * 1024).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    with_nan = jnp.where(x > 0.5, jnp.nan, x)
    return [
        jnp.exp(x) / jnp.sqrt(x) + jnp.sin(x) + jnp.log1p(x) + x**x.T + jnp.floor(4 * x),
        (x @ x.T).sum(1),
        jnp.maximum(with_nan, x.T),
        (with_nan * 1e30).astype(jnp.int32),
        words ^ (words >> 13),
        x[rows].at[rows[:3]].set(x[:3]),
        x.argmax(1),
        lax.while_loop(lambda a: a.max() < 9, lambda a: 2 * a, x),
        lax.cond(x[0, 0] > x[1, 1], jnp.negative, jnp.square, x),
    ]
