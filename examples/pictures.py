"""Draw a constrained search. Usage: python examples/pictures.py [search.png]"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxglobal as jg
from jaxglobal import plot, problems

problem = problems.grishagin(7)


def outside_a_disc(x: jax.Array) -> jax.Array:
    return 0.2 - jnp.hypot(x[0] - 0.3, x[1] - 0.6)


result = jg.minimize(problem, problem.bounds, constraints=outside_a_disc, max_trials=300)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 4), width_ratios=(5, 4), layout="constrained"
)
plot.trials(result, problem, problem.bounds, constraints=outside_a_disc, ax=left)
plot.convergence(result, ax=right)
path = sys.argv[1] if len(sys.argv) > 1 else "search.png"
figure.savefig(path, dpi=90)
print(f"{result.fun:.5f} at {result.x}, drawn in {path}")
