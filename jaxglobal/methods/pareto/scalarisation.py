"""One smooth objective whose minimum is a chosen point of the front, for a descent to minimise.

It is the logarithm of a sum of exponentials in place of the maximum: Lin and others, "Smooth
Tchebycheff scalarization for multi-objective optimization". It grows with every objective, so its
minimum is exactly on the front, and only the place along the front depends on the smoothing.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays, indices
from jaxglobal.engine.method import Setup
from jaxglobal.methods.pareto.weights import Leaders
from jaxglobal.store.outcome import Trial

_SMOOTHING = 0.03  # Of the front's extent. A concave front must bend less sharply than this.


@arrays
class Scalarisation:
    scale: jax.Array  # [k]
    reference: jax.Array  # [k] The objectives' values to improve on, all by the same share.
    weights: jax.Array  # [k] For an end of the front, those of a plain sum instead; else zeros.

    @property
    def is_end(self) -> jax.Array:
        return self.weights.max() > 0

    def apply(self, trial: Trial) -> Trial:
        """`trial`, with one value in place of its objectives. The Jacobian is its first point's."""
        split = trial.values.shape[1] - 1 - len(self.scale)
        limits, objectives = jnp.split(trial.values[:, :-1], [split], 1)
        excess = (objectives - self.reference[None]) / self.scale[None]
        largest = excess.max(1, keepdims=True)
        terms = jnp.exp((excess - largest) / _SMOOTHING)
        # A descent takes the size of the value for that of its rounding errors, hence the 1.
        smooth = 1 + largest[:, 0] + _SMOOTHING * jnp.log(terms.sum(1))
        plain = (objectives * (self.weights / self.scale)[None]).sum(1)
        value = jnp.where(self.is_end, plain, smooth)
        value = jnp.where(jnp.isfinite(objectives).all(1), value, jnp.nan)
        trial = replace(trial, values=jnp.column_stack([limits, value]))
        if trial.jacobian is None:
            return trial
        normals, slopes = jnp.split(trial.jacobian[:-1], [split])
        parts = jnp.where(self.is_end, self.weights, terms[0] / terms[0].sum()) / self.scale
        gradient = jnp.where(parts[:, None] > 0, parts[:, None] * slopes, 0).sum(0)
        return replace(trial, jacobian=jnp.concatenate([normals, gradient[None]]))


def end(leaders: Leaders, objective: jax.Array, others: jax.Array) -> Scalarisation:
    """The least of one `objective`, with so much weight on the `others`."""
    scale = leaders.scale
    weights = jnp.where(indices(len(scale)) == objective, 1, others).astype(scale.dtype)
    return Scalarisation(scale=scale, reference=jnp.zeros_like(scale), weights=weights)


def towards(leaders: Leaders, direction: jax.Array, values: jax.Array) -> Scalarisation:
    """The point in a `direction` from the ideal one, which is about as far as these `values`."""
    scale = leaders.scale
    reference = leaders.low + direction * ((values - leaders.low) / scale).sum() * scale
    return Scalarisation(scale=scale, reference=reference, weights=jnp.zeros_like(scale))


def problem(setup: Setup) -> Setup:
    """The problem with one objective."""
    return replace(setup, constraints=setup.constraints[:-1])
