"""What each rank of `report.on_ranks` runs."""

import importlib
import json
import sys

from mpi4py import MPI

module, name, operands = sys.argv[1:]
task = getattr(importlib.import_module(f"benchmarks.{module}"), name)
output = task(MPI.COMM_WORLD, *json.loads(operands))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(output))
