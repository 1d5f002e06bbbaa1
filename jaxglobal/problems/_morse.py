"""The energy of a cluster of atoms under the Morse potential."""

import jax
import jax.numpy as jnp
import numpy as np

from ._problem import Data, Problem, check_integer, cube, pytree

# Putative minima from the Cambridge Cluster Database, by atoms and then rho.
_MINIMA: dict[int, dict[float, float]] = {
    13: {3: -51.737046, 6: -42.439863, 10: -39.662975, 14: -37.258877},
    25: {6: -95.127899},
    38: {3: -249.159174, 6: -157.477108, 10: -145.849817, 14: -144.321054},
    80: {3: -690.577890, 6: -378.333471, 10: -344.911381, 14: -340.811371},
}


@pytree
class Morse(Problem):
    rho: Data  # ()

    def _evaluate(self, x: jax.Array) -> jax.Array:
        return _energy(x.reshape(-1, 3), self.rho)


def morse(atoms: int, rho: float) -> Morse:
    """Σ e (e − 2) over all pairs of atoms, with e = exp(ρ (1 − distance)).

    A point lists x, y and z of each atom in turn. `minimizer` is NaN, and `minimum` is the lowest
    published energy, or NaN where we hold none.
    """
    check_integer("atoms", atoms, 2)
    if not 0 < rho < np.inf:
        raise ValueError(f"rho must be positive and finite, got {rho!r}")
    # A ball of close-packed atoms at unit spacing has the radius 0.55 atoms^(1/3).
    half_width = 0.6 * atoms ** (1 / 3)
    return Morse(
        bounds=cube(-half_width, half_width, 3 * atoms),
        minimizer=np.full(3 * atoms, np.nan),
        minimum=np.float64(_MINIMA.get(atoms, {}).get(float(rho), np.nan)),
        rho=np.float64(rho),
    )


def _pairs(positions: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The distance and e of every ordered pair; e is zero for an atom and itself."""
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in positions.T)
    # The floor keeps derivatives finite where atoms coincide.
    distances = jnp.sqrt(jnp.maximum(squares, jnp.finfo(positions.dtype).eps ** 2))
    itself = jnp.eye(len(positions), dtype=bool)
    return distances, jnp.where(itself, 0, jnp.exp(rho * (1 - distances)))


@jax.custom_jvp
def _energy(positions: jax.Array, rho: jax.Array) -> jax.Array:
    _, e = _pairs(positions, rho)
    return jnp.sum(e * (e - 2)) / 2


@_energy.defjvp
def _energy_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Pair forces are symmetric, which autodiff cannot know: it sums over rows and columns."""
    positions, rho = primals
    distances, e = _pairs(positions, rho)
    slopes = e * (e - 1)
    weights = -2 * rho * slopes / distances
    by_position = jnp.stack(
        [jnp.sum(weights * (axis[:, None] - axis[None]), axis=1) for axis in positions.T], axis=1
    )
    by_rho = jnp.sum(slopes * (1 - distances))
    return jnp.sum(e * (e - 2)) / 2, jnp.sum(by_position * tangents[0]) + by_rho * tangents[1]
