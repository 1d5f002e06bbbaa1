"""One search on all the ranks of an MPI communicator, with no master."""

from typing import Any

import jax

from jaxglobal.drivers.job import Job
from jaxglobal.drivers.mpi import agreement, gather, world
from jaxglobal.methods.result import Result


def run(job: Job, comm: Any, asynchronous: bool) -> Result:
    world.check_communicator(comm)
    with agreement.together(comm):
        terms = agreement.terms(job, asynchronous)
    agreement.agree(comm, terms)
    job.monitor.progress &= comm.rank == 0
    with world.abort_on_error(comm), jax.default_device(world.own_device(comm)):
        if type(job.method).__name__ == "Covering":
            from jaxglobal.drivers import covering_mpi

            return covering_mpi.run(job, comm)
        if getattr(job.method, "costly", None) is not None:
            from jaxglobal.drivers import split_cost

            return split_cost.run(job, gather.in_step(comm))
        raise NotImplementedError
