"""How much each variable matters: its total effect on a Gaussian process fitted to the trials.

A search's trials crowd around its minima, so they are thinned, and the effects are those of the
model over the whole box. The estimator is Jansen's, from "Analysis of variance designs for model
output".
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import on_host
from jaxglobal.methods.bayesian import geometry, surrogate
from jaxglobal.space.space import Space

FEWEST = 8  # Feasible trials from which to say anything.
_MODELLED, _VARIABLES = 160, 40  # The most trials and variables in the model.
_POOL = 5000  # The most trials that those are chosen from.
_SAMPLES, _FITS = 512, 20


def shares(space: Space, rows: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """For each column of `rows`, its share of the effects. None if the trials do not tell."""
    if len(values) < FEWEST or not space.dimension or values.min() == values.max():
        return None
    random = np.random.default_rng(0)
    pool = random.permutation(len(values))[:_POOL]
    drawn = random.uniform(size=(2 * _SAMPLES, space.dimension))
    points, samples = on_host(_in_the_cube, space, rows[pool], drawn)
    chosen = _spread_out(points)
    points, targets = points[chosen], _targets(values[pool][chosen].astype(float))
    axes = _likeliest(points, targets)
    pairs = samples[:, axes].reshape(2, _SAMPLES, -1)
    effects = on_host(_total_effects, points[:, axes], targets, pairs, space.unordered[axes])
    found = np.zeros(space.width)
    found[np.array(space.free)[axes]] = effects
    return found / found.sum() if found.sum() > 0 else None


def _in_the_cube(space: Space, rows: jax.Array, drawn: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(space.to_point)(rows), geometry.snap(space, drawn)


def _spread_out(points: np.ndarray) -> list[int]:
    """Each next point is the farthest from those before, until only near repeats are left."""
    chosen, room = [0], ((points - points[0]) ** 2).sum(1)
    while len(chosen) < _MODELLED and room.max() > (1e-3 if len(chosen) >= FEWEST else 0):
        chosen.append(int(room.argmax()))
        room = np.minimum(room, ((points - points[chosen[-1]]) ** 2).sum(1))
    return chosen


def _targets(values: np.ndarray) -> np.ndarray:
    """Standardised, with outliers on either side pressed in."""
    values = values / 2 - np.median(values / 2)
    sizes = np.abs(values[values != 0])
    warped = np.arcsinh(values / np.median(sizes) / 4) if sizes.size else values
    return (warped - warped.mean()) / (warped.std() or 1)


def _likeliest(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Of too many axes, those along which a parabola explains the most."""

    def misfit(axis: np.ndarray) -> float:
        powers = np.vander(axis, 3)
        return float(np.var(targets - powers @ np.linalg.lstsq(powers, targets)[0]))

    return np.sort(np.argsort([misfit(axis) for axis in points.T])[:_VARIABLES])


def _total_effects(
    points: jax.Array, targets: jax.Array, samples: jax.Array, unordered: jax.Array
) -> jax.Array:
    """Half the mean squared change when one coordinate of `samples[0]` is that of `samples[1]`."""
    dimension, every = points.shape[1], jnp.ones(len(points), bool)
    scale = jnp.where(unordered, 0, 1 / dimension**0.5)[None]

    def pairs_of(others: jax.Array) -> surrogate.Pairs:
        apart = jnp.abs(others.T[:, :, None] - points.T[:, None, :])
        apart = jnp.where(unordered[:, None, None], geometry.CHOICE_GAP * (apart > 1e-9), apart)
        away = (others - 0.5) * scale
        return surrogate.Pairs(
            squares=(apart / 0.3) ** 2 / dimension,
            quadratic=(1 + surrogate.product(away, ((points - 0.5) * scale).T)) ** 2,
            own=(1 + (away**2).sum(1)) ** 2,
        )

    def fit(theta: jax.Array, _: None) -> tuple[jax.Array, surrogate.Surrogate]:
        model = surrogate.fit(theta, pairs_of(points), targets, every, every)
        return model.hyperparameters, model

    start = surrogate.prior_mode(dimension, points.dtype)
    model = jax.tree.map(lambda fits: fits[-1], jax.lax.scan(fit, start, length=_FITS)[1])

    def mean(swapped: jax.Array) -> jax.Array:
        mixed = jnp.where(jnp.arange(dimension)[None] == swapped, samples[1], samples[0])
        return surrogate.predict(model, pairs_of(mixed))[0]

    means = jax.lax.map(mean, jnp.arange(dimension + 1))  # The last swaps none.
    return ((means[:-1] - means[-1:]) ** 2).mean(1) / 2
