from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(("name", "minimum"), [("mpi_search", -1), ("mpi_simulation", 0)])
def test_an_example_reaches_its_minimum_on_both_ranks(mpirun, name, minimum):
    path = str(EXAMPLES / f"{name}.py")
    job = mpirun(2, f"import runpy\nreport(fun=runpy.run_path({path!r})['result'].fun)")
    assert job.reports[0]["fun"] == job.reports[1]["fun"] == pytest.approx(minimum, abs=1e-4)
