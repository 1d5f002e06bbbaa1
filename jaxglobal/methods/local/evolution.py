"""An evolution strategy with covariance matrix adaptation.

It uses only the order of values, so kinks, noise, plateaus and any monotone rescaling leave it
unmoved, and it ranks infeasible and failed trials by their index. The rules and constants are
those of Hansen, "The CMA evolution strategy: a tutorial", with a Cholesky factor as the square
root. A small population comes in opposite pairs, as in Brockhoff et al., "Mirrored sampling and
sequential selection for evolution strategies". Samples are clipped to the box, and the mean may lie
a little outside it, so that a minimum on a face is met exactly.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import LIBRARY_SIZE, fold, matmul
from jaxglobal.base import hashing
from jaxglobal.base.control import update_if
from jaxglobal.base.linalg import cholesky, diagonal, dot
from jaxglobal.base.trees import arrays, options, select, static, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.store import outcome
from jaxglobal.store.outcome import Grade, Trial, beats, ranks, worst

_RANK_MU_FACTOR = 1.7  # On the tutorial's rank-μ rate, which suits budgets far above 1000 N.
# A doubled population that begins with a σ below `_VALLEY` follows a narrow valley. Its shape
# changes on the way, so the factor is larger. And across a kink, opposite samples would cancel.
_VALLEY, _RANK_MU_FACTOR_IN_A_VALLEY = 0.03, 4.0
_DIAGONAL_RATE = 1.5  # Of the axes' scales. It was chosen on trajectory problems.
_HOPELESS = 0.1  # A run ends when its values vary by less than this share of its gap to the record,
_NARROW = 3e-3  # once σ is below this. A broad one may see a slight trend that leads far down.
_DOUBLINGS = 3  # Of the population, as `effort` rises.
_MIRRORED = 32  # A larger population gains nothing from pairs, and among ripples it loses.
_PENALTY = 0.1  # A sample one deviation outside the box falls back by this share of the ranks.
_MARGIN = 1.5  # The mean stays within so many deviations of the box, so some samples fall inside.


@arrays
class EvolutionMemory:
    mean: jax.Array  # [N]
    spread: jax.Array  # [] σ
    covariance: jax.Array  # [N, N]
    factor: jax.Array  # [N, N]
    noise: jax.Array  # [width, N] z of the generation being tried.
    steps: jax.Array  # [width, N] y, which is z under the covariance.
    path: jax.Array  # [N] p_c
    spread_path: jax.Array  # [N] p_σ
    population: jax.Array  # [] λ
    in_a_valley: jax.Array | None  # [] None if the population is fixed.
    generation: jax.Array  # []
    leader: Grade  # [] The best of this run's own samples.
    typical: Grade  # [] The best median of a generation.
    stagnant: jax.Array  # [] Generations since either improved, so one lucky sample ends no run.
    key: jax.Array  # []


@options
class Evolution(BaseStage):
    population: int | None = static(default=None)  # By default it follows `Start.effort`.

    def width(self, setup: Setup) -> int:
        small = (LIBRARY_SIZE - 1) // setup.dimension  # So that the loop stays one CPU kernel.
        return self.population or max(least(setup), min(usual(setup) << _DOUBLINGS, small))

    def remember(self, setup: Setup, start: Start) -> EvolutionMemory:
        zero, identity = (
            jnp.zeros_like(start.trial.point),
            jnp.asarray(np.eye(setup.dimension, dtype=setup.dtype)),
        )
        doubled = least(setup) << jnp.minimum(start.effort, _DOUBLINGS)
        return EvolutionMemory(
            mean=start.trial.point if start.centre is None else start.centre,
            spread=start.radius,
            covariance=identity,
            factor=identity,
            noise=jnp.zeros((self.width(setup), setup.dimension), setup.dtype),
            steps=jnp.zeros((self.width(setup), setup.dimension), setup.dtype),
            path=zero,
            spread_path=zero,
            population=jnp.int32(self.population or jnp.minimum(doubled, self.width(setup))),
            in_a_valley=None if self.population else (start.effort > 0) & (start.radius < _VALLEY),
            generation=jnp.int32(0),
            leader=worst(setup.dtype),
            typical=worst(setup.dtype),
            stagnant=jnp.int32(0),
            key=start.key,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        state = update_if(state.count > 0, lambda old: self.learn(setup, old, tried, record), state)
        return self.sample(setup, state)

    def learn(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        return _learn(setup, state, tried, record, self.population or state.memory.population)

    def sample(self, setup: Setup, state: Round) -> Round:
        return _sample(setup, state, self.population or state.memory.population)


def _sample(setup: Setup, state: Round, population: Any) -> Round:
    """The next generation."""
    memory = state.memory
    key = hashing.mix(memory.key, memory.generation)
    count, n = state.points.shape
    rows = np.arange(count, dtype=np.int32)
    mirrored = (rows % 2 == 1) & (population <= _MIRRORED)
    if memory.in_a_valley is not None:
        mirrored &= ~memory.in_a_valley
    noise = hashing.normal(hashing.mix(key, rows - mirrored)[:, None], (1, n), setup.dtype)
    noise *= (1 - 2 * mirrored.astype(setup.dtype))[:, None]
    steps = matmul(noise, memory.factor.T)
    memory = replace(memory, noise=noise, steps=steps)
    points = jnp.clip(memory.mean[None] + memory.spread * steps, 0, 1)
    points = jnp.where(setup.space.unordered[None], memory.mean[None], points)
    return replace(state, points=points, count=memory.population, memory=memory)


def extent(memory: EvolutionMemory) -> jax.Array:
    """The samples' standard deviation along the axis where it is largest."""
    return memory.spread * jnp.sqrt(fold(jnp.maximum, diagonal(memory.covariance)))


def usual(setup: Setup) -> int:
    """The tutorial's population."""
    return 4 + int(3 * math.log(setup.dimension))


def least(setup: Setup) -> int:
    """A generation is tried side by side, so a large batch pays for a large one."""
    return max(usual(setup), min(setup.batch_size // 2, 128))


def _rescaling(memory: EvolutionMemory, weights: jax.Array, mass: jax.Array) -> jax.Array:
    """Factors for the axes, which N numbers can follow sooner than the whole matrix.

    The idea is that of Akimoto and Hansen, "Diagonal acceleration for covariance matrix adaptation
    evolution strategies". It slows down as the axes become coupled, or it would undo what is known.
    """
    variances = diagonal(memory.covariance)
    change, n = (weights[:, None] * memory.steps**2).sum(0) / variances, len(variances)
    coupling = fold(jnp.maximum, jnp.sqrt(variances) / diagonal(memory.factor))
    rate = jnp.minimum(_DIAGONAL_RATE * (mass - 1.75 + 1 / mass) / (4 * (n + 1) ** 0.75 + mass), 1)
    change = (change - fold(jnp.add, change) / n) * rate / (2 * jnp.maximum(coupling - 1, 1))
    return jnp.exp(jnp.clip(change, -0.5, 0.5))


def _learn(setup: Setup, state: Round, tried: Trial, record: Grade, population: Any) -> Round:
    memory, dtype, n = state.memory, setup.dtype, setup.dimension
    grades, slots = tried.grade, np.arange(len(tried.values), dtype=np.int32)
    used = slots < population
    rank = ranks(grades, used)
    # Clipping makes a plateau beyond each face, along which the covariance would grow.
    beyond = memory.mean[None] + memory.spread * memory.steps - tried.point
    beyond = jnp.where(setup.space.unordered[None], 0, beyond)
    variance = memory.spread**2 * fold(jnp.add, diagonal(memory.covariance)) / n
    penalised = rank + _PENALTY * population * dot(beyond, beyond) / variance
    order = ranks(Grade(index=jnp.zeros_like(rank), value=penalised), used)

    # With a fixed population, the weights and the rates are constants.
    xp = np if isinstance(population, int) else jnp
    places = np.arange(1, len(slots) + 1, dtype=dtype)
    raw = xp.where(places <= population, xp.log((population + 1) / (2 * places)), 0).astype(dtype)
    good, bad = xp.maximum(raw, 0), xp.maximum(-raw, 0)
    good, bad = good / good.sum(), bad / bad.sum()
    mass = 1 / (good**2).sum()
    c_spread, c_path = (mass + 2) / (n + mass + 5), (4 + mass / n) / (n + 4 + 2 * mass / n)
    c_one = 2 / ((n + 1.3) ** 2 + mass)
    c_many = 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
    valley = memory.in_a_valley is not None and memory.in_a_valley
    c_many = xp.where(valley, _RANK_MU_FACTOR_IN_A_VALLEY * c_many, _RANK_MU_FACTOR * c_many)
    c_many = xp.minimum(1 - c_one, c_many)
    damping = 1 + c_spread + 2 * xp.maximum(0, xp.sqrt((mass - 1) / (n + 1)) - 1)
    bad *= xp.minimum(1 + c_one / c_many, (1 - c_one - c_many) / (n * c_many))
    decay = 1 - c_one - c_many * (1 - bad.sum())
    good, bad = take((jnp.asarray(good), jnp.asarray(bad)), jnp.where(used, order, slots))

    whitened, steps = memory.noise, memory.steps
    squares = dot(whitened, whitened)
    move, white_move = ((good[:, None] * each).sum(0) for each in (steps, whitened))
    mean = memory.mean + memory.spread * move

    def follow(path: jax.Array, rate: jax.Array, move: jax.Array) -> jax.Array:
        return (1 - rate) * path + xp.sqrt(rate * (2 - rate) * mass) * move

    expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    spread_path = follow(memory.spread_path, c_spread, white_move)
    pace = jnp.sqrt(dot(spread_path, spread_path)) / expected
    path = follow(memory.path, c_path, jnp.where(pace < 1.4 + 2 / (n + 1), move, 0))
    weights = good - jnp.where(squares > 0, bad * n / squares, 0)
    covariance = (
        decay * memory.covariance
        + c_one * path[:, None] * path[None]
        + c_many * matmul(steps.T * weights[None], steps)
    )
    if xp is jnp:  # A large population looks for a trend among ripples, and is left alone.
        scales = jnp.where(population < 2 * usual(setup), _rescaling(memory, weights, mass), 1)
        covariance, path = covariance * scales[:, None] * scales[None], path * scales
    eps = jnp.finfo(dtype).eps
    identity = np.eye(n, dtype=dtype)
    largest = fold(jnp.maximum, diagonal(covariance))
    factor = cholesky(covariance + 4 * eps * largest * identity)
    spread = memory.spread * jnp.exp(jnp.minimum(c_spread / damping * (pace - 1), 1))
    spread = jnp.minimum(spread, 0.5 / jnp.sqrt(largest))

    margin = _MARGIN * spread * jnp.sqrt(diagonal(covariance))
    mean = jnp.clip(mean, -margin, 1 + margin)

    best, first = outcome.best(grades, used)
    median, _ = outcome.best(grades, used & (rank == population // 2))
    improved = beats(best, memory.leader)
    leader = select(improved, best, memory.leader)
    rising = beats(median, memory.typical)
    stagnant = jnp.where(improved | rising, 0, memory.stagnant + 1)
    # On a plateau the order says nothing, so look farther.
    flat = ~beats(best, median)
    spread *= jnp.where(flat, 1.5, 1)
    widest = spread * jnp.sqrt(largest)
    variety, gap = median.value - best.value, leader.value - record.value
    hopeless = (
        (median.index == record.index)
        & (leader.index == record.index)
        & ~flat
        & (variety < _HOPELESS * gap)
        & (memory.generation > 4)
        & (widest < _NARROW)
    )
    done = (
        hopeless
        | ~(widest > (4 * eps**0.75 if eps < 1e-10 else 2 * eps))
        | ~jnp.isfinite(factor).all()
        | (stagnant > 10 + 30 * n // population)
        | (~flat & (median.index == best.index) & (variety <= 4 * eps * jnp.abs(best.value)))
    )
    return replace(
        state,
        best=select(beats(best, state.best.grade), best_tried(state, tried, first), state.best),
        done=done,
        memory=replace(
            memory,
            mean=jnp.where(setup.space.unordered, memory.mean, mean),
            spread=spread,
            covariance=covariance,
            factor=factor,
            path=path,
            spread_path=spread_path,
            generation=memory.generation + 1,
            leader=leader,
            typical=select(rising, median, memory.typical),
            stagnant=stagnant,
        ),
    )
