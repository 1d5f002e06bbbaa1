"""Trials to the lowest published energies of Morse clusters, from no knowledge of the answer."""

import jaxglobal as jg
from benchmarks import report
from jaxglobal.problems import morse

ACCURACY = 1e-3
METHODS = {"Hybrid": jg.Hybrid(), "Covering": jg.Covering(lipschitz=None, tol=0.01)}


def cell(case: str, method: str, budget: int) -> str:
    atoms, rho = case.split(":")
    cluster = morse(int(atoms), float(rho))
    target = cluster.minimum + ACCURACY  # The published energy only stops the search.
    result = jg.minimize(
        cluster, cluster.bounds, method=METHODS[method], max_trials=budget, target=target
    )
    if result.status == jg.Status.TARGET:
        return f"{int(result.nfev):,}"
    return f"not reached: {result.fun - cluster.minimum:.2f} above"


def main() -> None:
    cases = ["13:3", "13:6", "13:10", "13:14", "25:6", "80:3"]
    flags = report.arguments(__doc__, methods=list(METHODS), cases=cases, trials=10**6, bits=32)
    rows = (
        [case, *(cell(case, method, flags.trials) for method in flags.methods)]
        for case in flags.cases
    )
    report.table(f"Trials, of at most {flags.trials:,}", ["atoms:ρ", *flags.methods], rows)


if __name__ == "__main__":
    main()
