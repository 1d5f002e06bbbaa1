"""The start of an MPI run, where a mistake on any rank becomes an exception on all of them."""

import contextlib
import dataclasses
import hashlib
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import source_digest
from jaxglobal.journal.fingerprint import label
from jaxglobal.mpi.world import check_communicator
from jaxglobal.run.job import Job


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any."""
    check_communicator(comm)
    try:
        yield
    except Exception:
        comm.allgather(traceback.format_exc())
        raise
    for rank, report in enumerate(comm.allgather(None)):
        if report is not None:
            raise RuntimeError(f"rank {rank} could not start the search:\n{report}")


def terms(job: Job, asynchronous: bool) -> dict[str, Any]:
    """The settings that all ranks must share, under the names that error messages use."""
    space = job.space
    return {
        "the version of jaxglobal": source_digest(),
        "jit": job.jit,
        "the precision (jax_enable_x64)": str(space.dtype),
        "bounds": (space.lower, space.upper, space.names, space.columns("log"), space.levels),
        "the options of a Choice": [
            list(map(label, leaf.choice.options)) for leaf in space.leaves if leaf.choice
        ],
        "method": job.method,
        "max_trials": job.max_trials,
        "batch_size": job.batch_size,
        "target": job.target,
        "patience": job.patience,
        "x0": None if job.x0 is None else space.from_x(job.x0, "x0"),
        "x0 or spread": space.stretch,
        "starts": jax.tree.leaves(job.starts),
        "minimize or maximize": "minimize" if job.sign > 0 else "maximize",
        "the number of constraints": len(job.functions.constraints),
        "equalities, equality_tol or ordered": repr(job.functions.feasibility),
        "jac": job.jac,
        "noise": job.may_be_noisy,
        "asynchronous": asynchronous,
        "whether there is a checkpoint": job.checkpoint is not None,
    }


def agree(comm: Any, mine: dict[str, Any]) -> None:
    """Raise on every rank unless all have the same terms."""
    first, *others = comm.allgather({name: _describe(value) for name, value in mine.items()})
    for rank, other in enumerate(others, 1):
        for name in first:
            if first[name] != other.get(name):
                raise ValueError(
                    f"the ranks disagree on {name}: rank 0 has {first[name]}, and rank {rank} has "
                    f"{other.get(name)}. Every rank must make the same call"
                )


def _describe(value: Any) -> str:
    """Text that is the same for equal values in every process, so it holds no memory address."""
    if dataclasses.is_dataclass(value):
        fields = (
            f"{f.name}={_describe(getattr(value, f.name))}" for f in dataclasses.fields(value)
        )
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size > 16:
            digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:12]
            return f"<{value.size} values with the hash {digest}>"
        return _describe(value.tolist())
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_describe, value))}]"
    if value is None or isinstance(value, int | float | str):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)
