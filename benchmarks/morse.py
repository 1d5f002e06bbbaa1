"""Trials to the lowest published energies of Morse clusters, from no knowledge of the answer.

python -m benchmarks.morse [--methods covering default] [--cases 13:3 80:3] [--max-trials 1e6]
"""

import argparse

import jaxglobal as jg
from jaxglobal.problems import morse

ACCURACY = 1e-3
METHODS = {"covering": jg.Covering(lipschitz=None, tol=0.01), "default": None}


def case(text: str) -> tuple[int, float]:
    atoms, rho = text.split(":")
    return int(atoms), float(rho)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    small = [(13, 3), (13, 6), (13, 10), (13, 14), (25, 6)]
    parser.add_argument("--cases", nargs="+", type=case, default=small, metavar="ATOMS:RHO")
    parser.add_argument("--max-trials", type=float, default=1e6)
    options = parser.parse_args()

    print("| atoms | ρ | method | published | found | trials | reached |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for atoms, rho in options.cases:
        cluster = morse(atoms, rho)
        # The published energy only stops the search.
        target = cluster.minimum + ACCURACY if cluster.minimum < 0 else None
        for name in options.methods:
            result = jg.minimize(
                cluster,
                cluster.bounds,
                method=METHODS[name],
                max_trials=options.max_trials,
                target=target,
            )
            reached = "yes" if result.status == jg.Status.TARGET else "no"
            print(
                f"| {atoms} | {rho:g} | {name} | {cluster.minimum:.4f} | {result.fun:.4f} "
                f"| {int(result.nfev):,} | {reached} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
