"""Find the best arrangement of 13 atoms under the Morse potential, and draw it.

The function has 39 variables and no useful Lipschitz constant, so the coverings guess one.
Needs matplotlib: pip install '.[plot]'.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import jaxglobal as jg
from jaxglobal.problems import morse

cluster = morse(atoms=13, rho=6)
method = jg.Covering(lipschitz=None, tol=0.01)
result = jg.minimize(cluster, cluster.bounds, method=method, max_trials=10_000)
print(f"energy {result.fun:.4f}, lowest published {cluster.minimum:.4f}")
print(result.message)

atoms = np.asarray(result.x).reshape(-1, 3)
axes = plt.figure(figsize=(5, 5)).add_subplot(projection="3d")
for pair in map(np.array, itertools.combinations(atoms, 2)):
    if np.linalg.norm(pair[0] - pair[1]) < 1.2:  # A pair alone would settle at distance 1.
        axes.plot(*pair.T, color="grey", linewidth=1)
axes.scatter(*atoms.T, s=400, edgecolor="black")
axes.set(title=f"13 atoms, ρ = 6: energy {result.fun:.4f}", aspect="equal")
axes.set_axis_off()
plt.savefig("morse_cluster.png", dpi=120)
print("drawn in morse_cluster.png")
