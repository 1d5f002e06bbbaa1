"""One compiled search on several ranks, each with a curve of its own.

mpirun -n 2 python examples/mpi_search.py
"""

from mpi4py import MPI

import jaxglobal as jg
from jaxglobal import problems

comm = MPI.COMM_WORLD
problem = problems.gkls_standard(3, "hard", 1)
result = jg.minimize(problem, problem.bounds, max_trials=5000, comm=comm)

if comm.rank == 0:  # Every rank has the same result.
    print(result)
    print(f"{comm.size} ranks; the known minimum is {float(problem.minimum)}")
