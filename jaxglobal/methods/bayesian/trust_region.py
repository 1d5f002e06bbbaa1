"""Trust-region steps on a quadratic that is fitted to the trials around a basin's best point.

A Gaussian process finds a basin in few trials, but not its digits. As in Powell, "The NEWUOA
software for unconstrained optimization without derivatives", each fit changes the Hessian as little
as it can, and a failed step is followed by one into the direction of which least is known. Unlike
there, the fit is a regression, and the region is an ellipsoid that turns with the Hessian.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base import linalg
from jaxglobal.base.trees import argmax, arrays, indices, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.bayesian import geometry
from jaxglobal.methods.bayesian.archive import Archive
from jaxglobal.methods.bayesian.surrogate import product

_FITTED = 60  # The nearest so many trials.
_FIRST, _LARGEST = 0.2, 0.7  # Radii, in the unit cube.
_MISFIT, _KINK = 0.1, 0.1  # At d radii, a value is taken to be off by _MISFIT d² (_KINK + d).
_SLOPE_PRIOR = 300.0  # The variance of the gradient, in units of that of the Hessian's change.
_POOR, _GOOD = 0.1, 0.6  # Shares of the predicted gain.
_SHRINK, _GROW, _COLLAPSE = 0.6, 2.0, 0.3  # After a poor step, a good one, and none to take.
_POISED = 0.4  # Less weight of nearby trials than this in some direction calls for a probe,
_PROBE = 0.5  # of this share of the radius.
_TURNING, _MOST_TURN = 0.09, 30.0  # The axes go by this power of the curvatures, within this ratio.
_FLATTEST = 1e-4  # The least ratio of two axes.
_NEWTON_STEPS = 8  # On the secular equation.


@arrays
class TrustRegion:
    """Over the real variables, of which there are n."""

    centre: jax.Array  # [n]
    axes: jax.Array  # [n, n] Orthonormal columns.
    radii: jax.Array  # [n] Along them.
    hessian: jax.Array  # [n, n] In the unit cube.
    ticket: jax.Array  # [] Of its last trial; -1 if there is none.
    value: jax.Array  # [] At the centre then.
    gain: jax.Array  # [] That the model predicted; 0 for a probe.
    length: jax.Array  # [] Of that step, in radii.
    poised: jax.Array  # [] The trials surrounded the centre.


def real_axes(setup: Setup) -> np.ndarray:
    return np.flatnonzero(setup.space.levels == 0)


def init(setup: Setup) -> TrustRegion:
    n, zero = len(real_axes(setup)), jnp.zeros((), setup.dtype)
    return TrustRegion(
        centre=jnp.full(n, jnp.inf, setup.dtype),
        axes=jnp.eye(n, dtype=setup.dtype),
        radii=jnp.full(n, _FIRST, setup.dtype),
        hessian=jnp.zeros((n, n), setup.dtype),
        ticket=jnp.int32(-1),
        value=zero,
        gain=zero,
        length=zero,
        poised=jnp.bool_(False),
    )


def converged(region: TrustRegion) -> jax.Array:
    return region.radii.max() < max(float(jnp.finfo(region.radii.dtype).eps) * 8, 1e-9)


def step(
    setup: Setup, region: TrustRegion, known: Archive, slot: jax.Array
) -> tuple[jax.Array, TrustRegion]:
    """The next point near the trial in `slot`, to be entered under the ticket `known.clock`."""
    real, values = real_axes(setup), known.values[:, -1]
    origin, value = take((known.points, values), slot)
    centre, others = origin[real], known.held & (indices(len(values)) != slot)
    offsets = known.points[:, real] - centre[None]
    region, poor = _resized(region, known)
    region = _moved(setup, region, centre, jnp.where(others, linalg.norm(offsets), jnp.inf))

    # In units of the radii. A trial with other integers or choices counts as that much farther.
    scaled, inverse = region.axes * region.radii[None], region.axes / region.radii[None]
    z = product(offsets, inverse)
    gaps = geometry.gaps(setup.space, origin[None], known.points)[setup.space.levels > 0, 0]
    squares = (z**2).sum(1) + (gaps**2).sum(0) / region.radii.max() ** 2
    others &= squares > 0
    nearness, slots = lax.top_k(jnp.where(others, -squares, -jnp.inf).astype(jnp.float32), _FITTED)
    z, squares, rises, usable = take((z, squares, values - value, known.usable), slots)
    held = nearness > -jnp.inf
    prior = product(product(scaled.T, region.hessian), scaled)
    gradient, hessian, unit = _fit(z, squares, rises, held & usable, prior)

    # A face that the step would cross is kept to, by a steep penalty.
    normals = scaled / linalg.norm(scaled)[:, None]
    curvatures, turn = linalg.eigen(hessian)
    move = product(scaled, _lowest_in_ball(gradient, curvatures, turn))
    blocked = jnp.where(move < 0, centre <= 0, centre >= 1)
    stiffness = jnp.finfo(setup.dtype).eps ** -0.4 * (abs(hessian).max() + abs(gradient).max())
    walls = stiffness * product(normals.T * blocked[None], normals)
    move = product(scaled, _lowest_in_ball(gradient, *linalg.eigen(hessian + walls)))
    point = jnp.clip(centre + jnp.where(blocked, 0, move), 0, 1)
    s = product(point - centre, inverse)
    gain, length = -product(gradient + product(hessian, s) / 2, s), linalg.norm(s)

    weights = jnp.where(held, 1 / (squares * (1 + squares**2 / 16)), 0)
    coverage, directions = linalg.eigen(product(z.T * weights[None], z))
    poised, unknown = coverage.min() > _POISED, take(directions.T, argmax(-coverage))
    aside = product(scaled, unknown) * jnp.where(product(gradient, unknown) > 0, -_PROBE, _PROBE)
    aside = jnp.where((abs(centre + aside - 0.5) > 0.5).any(), -aside, aside)
    stuck = ~(gain > 0) | ~(length > 1e-3)
    probing = stuck | (poor & ~poised)
    point = jnp.where(probing, jnp.clip(centre + aside, 0, 1), point)

    hessian = product(product(inverse, hessian * unit), inverse.T)
    axes, radii = _turned(scaled * jnp.where(stuck & ~poor, _COLLAPSE, 1), curvatures, turn)
    region = TrustRegion(
        centre=centre,
        axes=axes,
        radii=radii,
        hessian=jnp.where(jnp.isfinite(hessian).all(), hessian, 0),
        ticket=known.clock,
        value=value,
        gain=jnp.where(probing, 0, gain * unit),
        length=length,
        poised=poised,
    )
    return origin.at[real].set(point), region


def outcome(region: TrustRegion, known: Archive) -> jax.Array:
    """How much its last trial gained; -inf if it failed."""
    last = known.usable & (known.tickets == region.ticket)
    return jnp.where(last, region.value - known.values[:, -1], -jnp.inf).max()


def _resized(region: TrustRegion, known: Archive) -> tuple[TrustRegion, jax.Array]:
    """The region after its last step, and whether that was poor."""
    stepped, gained, length = region.gain > 0, outcome(region, known), region.length
    poor = stepped & (gained < _POOR * region.gain)
    good, fair = jnp.maximum(_SHRINK, _GROW * length), jnp.maximum(0.7, length)
    factor = jnp.where(poor & region.poised, _SHRINK * jnp.maximum(length, 0.5), fair)
    factor = jnp.where(gained > _GOOD * region.gain, good, factor)
    factor = jnp.minimum(jnp.where(stepped, factor, 1), _LARGEST / region.radii.max())
    return replace(region, radii=region.radii * factor), poor


def _moved(
    setup: Setup, region: TrustRegion, centre: jax.Array, distances: jax.Array
) -> TrustRegion:
    """The region for a `centre` that another kind of trial may have moved, or to another basin."""
    jump, size = linalg.norm(centre - region.centre), region.radii.max()
    fresh = init(setup)
    first = jnp.clip(2 * distances.min(), _FIRST / 100, _FIRST)
    fresh = replace(fresh, radii=fresh.radii * (first / _FIRST))
    region = replace(region, radii=region.radii * jnp.maximum(jump / (2 * size), 1))
    return select(jump < jnp.maximum(_FIRST, 2 * size), region, fresh)


def _fit(
    z: jax.Array, squares: jax.Array, rises: jax.Array, used: jax.Array, prior: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The gradient and the Hessian that explain the `rises` at `z`, and the unit of both."""
    tiny, eps = jnp.finfo(z.dtype).tiny, jnp.finfo(z.dtype).eps
    used &= jnp.isfinite(rises) & (squares < eps**-0.5)
    z, squares = jnp.where(used[:, None], z, 0), jnp.where(used, squares, 1)
    unit = jnp.maximum(jnp.where(used, abs(rises), 0).max(), tiny)
    prior = jnp.where(jnp.isfinite(prior / unit).all(), prior / unit, 0)
    residuals = jnp.where(used, rises / unit, 0) - (product(z, prior) * z).sum(1) / 2
    inner = product(z, z.T)
    kernel = _SLOPE_PRIOR * inner + inner**2
    noise = (_MISFIT * squares * (_KINK + jnp.sqrt(squares))) ** 2 + 100 * eps * jnp.diag(kernel)
    kernel += jnp.diag(noise + tiny)
    scales = lax.rsqrt(jnp.diag(kernel))
    count = jnp.where(used, indices(len(z)), 0).max()
    white = linalg.whitener(kernel * scales[:, None] * scales[None], count) * scales[None]
    weights = product(product(white, residuals), white)
    hessian = prior + 2 * product(z.T * weights[None], z)
    return _SLOPE_PRIOR * product(weights, z), hessian, unit


def _lowest_in_ball(gradient: jax.Array, curvatures: jax.Array, turn: jax.Array) -> jax.Array:
    """Moré and Sorensen, "Computing a trust region step", in the Hessian's eigenvectors `turn`."""
    slopes, eps = product(gradient, turn), jnp.finfo(gradient.dtype).eps

    def improve(_: int, shift: jax.Array) -> jax.Array:
        s = slopes / (curvatures + shift)
        square = (s**2).sum()
        change = (jnp.sqrt(square) - 1) * square / (s**2 / (curvatures + shift)).sum()
        return jnp.where(square > 1, shift + change, shift)

    # No part of the step is longer than 1, which bounds the shift from below.
    least = jnp.maximum((abs(slopes) - curvatures).max(), 0) + eps * abs(curvatures).max()
    s = slopes / (curvatures + staging.fori_loop(0, _NEWTON_STEPS, improve, least))
    return -product(turn, s) / jnp.maximum(linalg.norm(s), 1)


def _turned(
    scaled: jax.Array, curvatures: jax.Array, turn: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The axes and radii of a region that is a little longer where the model is flatter."""
    logs = jnp.log(jnp.maximum(abs(curvatures) / abs(curvatures).max(), 1 / _MOST_TURN))
    logs = jnp.where(jnp.isfinite(logs), logs, 0)
    size = abs(scaled).max()
    scaled = product(scaled / size, turn * jnp.exp(-_TURNING * (logs - logs.mean()))[None])
    squares, axes = linalg.eigen(product(scaled, scaled.T))
    flattest = max(_FLATTEST**2, 10 * float(jnp.finfo(scaled.dtype).eps))
    return axes, size * jnp.sqrt(jnp.maximum(squares, flattest * squares.max()))
