"""Where descents start: the kinds of start, and the queue in which they wait."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.trees import arrays, indices, repeat, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy
from jaxglobal.store.outcome import Grade, Trial, beats, best_of

# The kinds, in rising priority. Those after FINISH need a trial of their own first.
EMPTY = 0
SEEN = 1  # A trial with no better one nearby.
FINISH = 2  # A record that the evolution strategy has converged to.
FRESH = 3  # Anywhere in the box.
HOP = 4
POLISH = 5  # The end of a descent that was given up, or stalled.
GIVEN = 6  # One of the user's starts.
REDRAW = 7  # In a fit: the base with one variable drawn anew. It becomes a HOP if it is promising.

_INDEX_BITS = 20
_SOBOL = 512  # Points in the table. Each pass through it is shifted afresh.


@arrays
class Candidate:
    trial: Trial
    radius: jax.Array  # The scale of the descent's first step.
    priority: Grade  # The trial's grade, with the kind in the high bits of its index.

    @property
    def kind(self) -> jax.Array:
        return self.priority.index >> _INDEX_BITS


def candidate(trial: Trial, radius: jax.Array, kind: jax.Array) -> Candidate:
    grade = trial.grade
    priority = replace(grade, index=(kind << _INDEX_BITS) + grade.index)
    return Candidate(trial=trial, radius=radius, priority=priority)


def empty(setup: Setup) -> Candidate:
    none = candidate(setup.blank_trial(), jnp.ones((), setup.dtype), jnp.int32(EMPTY))
    return repeat(none, policy.QUEUE)


def first(queue: Candidate) -> jax.Array:
    """The place of the most deserving candidate."""
    return best_of(queue.priority, jnp.ones(len(queue.radius), bool))


def offer(queue: Candidate, offers: Candidate) -> Candidate:
    """Let the most deserving of `offers` replace the least deserving in the queue."""
    new, held = take(offers, first(offers)), queue.priority
    last = first(replace(queue, priority=Grade(index=2**30 - held.index, value=-held.value)))
    here = (new.kind > EMPTY) & beats(new.priority, held) & (indices(policy.QUEUE) == last)
    return select(here, repeat(new, policy.QUEUE), queue)


def remove(queue: Candidate, place: jax.Array, do: jax.Array) -> Candidate:
    index = jnp.where(do & (indices(policy.QUEUE) == place), EMPTY, queue.priority.index)
    return replace(queue, priority=replace(queue.priority, index=index))


def sobol(setup: Setup, key: jax.Array, number: jax.Array) -> jax.Array:
    """Randomly shifted Sobol points."""
    table = _sobol_table(setup.dimension).astype(setup.dtype)
    shift = hashing.uniform(hashing.mix(key, number // _SOBOL), (setup.dimension,), setup.dtype)
    point = take(table, number % _SOBOL) + shift
    return point - jnp.floor(point)


@functools.cache
def _sobol_table(dimension: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import.

    return qmc.Sobol(dimension, scramble=False).random(_SOBOL)
