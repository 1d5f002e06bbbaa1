"""Real `mpirun` jobs on this machine, each with a time limit."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest

PRELUDE = """
import fcntl, gc, hashlib, os, pickle, sys, time, warnings
gc.set_threshold(50_000)
import jax, jax.numpy as jnp, numpy as np
from mpi4py import MPI
import jaxglobal as jg
from jaxglobal.backend import translation

def in_turn(build, name_of):
    "The ranks share few cores, so one builds a program, and the others wait and then load it."
    def locked(subject, *more):
        with open(hashlib.md5(name_of(subject).encode()).hexdigest() + ".lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return build(subject, *more)
    return locked

translation.stored = in_turn(translation.stored, repr)
jax.stages.Lowered.compile = in_turn(jax.stages.Lowered.compile, jax.stages.Lowered.as_text)
jax.config.update("jax_compilation_cache_dir", os.path.abspath("compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_numpy_rank_promotion", "raise")
comm = MPI.COMM_WORLD
rank, _reported = comm.rank, {}

def report(**values):
    _reported.update(jax.device_get(values))
    with open(f"report-{rank}.pickle", "wb") as file:
        pickle.dump(_reported, file)
"""
LOOPBACK = "--mca", "pml", "ob1", "--mca", "btl", "self,sm"


@dataclass
class Finished:
    returncode: int
    stdout: str
    stderr: str
    reports: dict[int, dict]  # What each rank passed to `report`.
    folder: Path  # The job's working directory.


@pytest.fixture(scope="session")
def mpirun(tmp_path_factory):
    """`mpirun(ranks, script)` runs PRELUDE and the script, which must succeed if `check`."""
    programs = Path(sys.executable).parent
    environment = {
        **os.environ,
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # A waiting rank sleeps. If it only yielded, the system would still give it a core.
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_threads_pthreads_yield_strategy": "nanosleep",
    }

    def run(ranks, script, *, flags=LOOPBACK, prefix=(), env=(), check=True, timeout=300):
        folder = tmp_path_factory.mktemp("mpi")
        (folder / "job.py").write_text(PRELUDE + textwrap.dedent(script))
        launcher = [*prefix, "mpirun", "--oversubscribe", "--bind-to", "none", *flags]
        with subprocess.Popen(
            [*launcher, "-n", str(ranks), sys.executable, "job.py"],
            cwd=folder,
            env={**environment, **dict(env)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            try:
                stdout, stderr = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                job.send_signal(signal.SIGTERM)  # mpirun then ends its ranks.
                try:
                    output = job.communicate(timeout=20)
                finally:
                    job.kill()
                pytest.fail(f"the job hung:\n{''.join(output)}")
        assert not check or job.returncode == 0, stdout + stderr
        reports = {
            int(path.stem.split("-")[1]): pickle.loads(path.read_bytes())
            for path in sorted(folder.glob("report-*.pickle"))
        }
        return Finished(job.returncode, stdout, stderr, reports, folder)

    return run
