"""A plain Python objective of uneven cost, on ranks that never wait for one another.

mpirun -n 2 python examples/mpi_simulation.py

With `mpirun --with-ft ulfm`, you can kill any rank during the search, and the others finish it.
"""

import os

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp

import jaxglobal as jg

TIMES = np.linspace(0, 20, 80)


def simulate(damping: float, stiffness: float) -> np.ndarray:
    """A Van der Pol oscillator; the solver's step count varies widely with the parameters."""

    def slope(_: float, state: np.ndarray) -> list[float]:
        position, velocity = state
        return [velocity, damping * (1 - position**2) * velocity - stiffness * position]

    return solve_ivp(slope, (0, TIMES[-1]), [1.0, 0.0], t_eval=TIMES, rtol=1e-6).y[0]


def misfit(x: dict[str, float], observed: np.ndarray) -> float:
    return float(np.mean((simulate(**x) - observed) ** 2))


comm = MPI.COMM_WORLD
print(f"rank {comm.rank} is process {os.getpid()}", flush=True)
result = jg.minimize(
    misfit,
    {"damping": (0.1, 5.0), "stiffness": (0.5, 10.0)},
    args=(simulate(damping=1.5, stiffness=4.0),),
    max_trials=500,
    jit=False,
    progress=True,
    comm=comm,
    asynchronous=True,
)
print(f"rank {comm.rank} has {result.x} with a misfit of {result.fun:.2g}")
