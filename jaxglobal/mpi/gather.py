"""The allgather of a synchronous run, as an operation inside a compiled program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.engine.method import Ranks
from jaxglobal.mpi.world import require


@dataclasses.dataclass(frozen=True)
class _Gather:
    """Gathers a pytree from all ranks.

    Two of these are equal if their communicator is, so a second run reuses the compiled program.
    MPI gives a freed communicator's handle to the next one, so only the handle is kept.
    """

    handle: int
    size: int
    compiled: bool

    @property
    def comm(self) -> Any:
        return require("mpi4py.MPI").Intracomm.fromhandle(self.handle)

    def __call__(self, tree: Any) -> Any:
        # Latency dominates the cost, so all leaves are sent as 32-bit words in one message.
        leaves, structure = jax.tree.flatten(tree)
        words = [_to_words(leaf) for leaf in leaves]
        message = jnp.concatenate([each.ravel() for each in words])
        everyone = self._allgather(message)
        parts = jnp.split(everyone, np.cumsum([each.size for each in words])[:-1], axis=1)
        return jax.tree.unflatten(
            structure,
            [
                _from_words(part.reshape(len(part) * len(sent), *sent.shape[1:]), leaf.dtype)
                for part, sent, leaf in zip(parts, words, leaves, strict=True)
            ],
        )

    def _allgather(self, message: jax.Array) -> jax.Array:
        if self.compiled:
            return require("mpi4jax").allgather(message, comm=self.comm)
        # JAX takes a millisecond to launch a program with mpi4jax's ordered effect, and the host
        # loop launches one for every batch.
        shape = jax.ShapeDtypeStruct((self.size, len(message)), message.dtype)

        def exchange(mine: jax.Array) -> np.ndarray:
            everyone = np.empty(shape.shape, shape.dtype)
            self.comm.Allgather(np.asarray(mine), everyone)
            return everyone

        return jax.pure_callback(exchange, shape, message)


def synchronous_ranks(comm: Any, compiled: bool) -> Ranks:
    """The `Ranks` of a synchronous search. `compiled` says whether it runs the fused loop."""
    if compiled:
        require("mpi4jax")
    return Ranks(np.int32(comm.rank), comm.size, _Gather(comm.handle, comm.size, compiled))


def _to_words(array: jax.Array) -> jax.Array:
    if array.dtype == bool:
        return array.astype(jnp.uint32)
    return lax.bitcast_convert_type(array, jnp.uint32)


def _from_words(words: jax.Array, dtype: np.dtype) -> jax.Array:
    return words != 0 if dtype == np.bool_ else lax.bitcast_convert_type(words, dtype)
