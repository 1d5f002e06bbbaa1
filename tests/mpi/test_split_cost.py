import numpy as np

SCRIPT = """
calls = []

def costly(u):
    calls.append(float(u[0]))
    return np.sin(7 * u[0])

method = jg.Nested([1, 1], methods="grid", budgets=[7, 5], batch_sizes=[3, 2], costly=costly)
result = jg.minimize(lambda x, v: v + (x[1] - x[0]) ** 2, [(0, 1)] * 2, method=method, comm=comm)
report(result=result, calls=calls)
"""


def test_the_ranks_divide_the_costly_calls(mpirun):
    reports = mpirun(2, SCRIPT).reports
    np.testing.assert_allclose(reports[0]["calls"], np.array([0, 1, 3, 4, 6]) / 6, atol=1e-6)
    np.testing.assert_allclose(reports[1]["calls"], np.array([2, 5]) / 6, atol=1e-6)
    for report in reports.values():
        result = report["result"]
        u, v = result.trials.x[: result.nfev].T
        assert len(set(zip(u, v, strict=True))) == result.nfev == 35
        np.testing.assert_allclose(result.trials.fun[:35], np.sin(7 * u) + (v - u) ** 2, atol=1e-5)
