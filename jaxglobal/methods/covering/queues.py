"""The order in which boxes are tried: one queue, or one for each place in a large batch.

Picking the best p of one queue costs more than all the rest of an iteration. With p queues, among
which the slots are dealt in turn, only the head of each is needed.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.backend import peak
from jaxglobal.base.trees import NOWHERE, indices, options, static, take
from jaxglobal.store import ranking
from jaxglobal.store.ranking import FANOUT, Ranking


@options
class Queues:
    """Each queue has a run of the ranking's rows. A slot that is not waiting scores -inf."""

    levels: Ranking
    count: int = static()

    def scores(self, slots: jax.Array) -> jax.Array:
        return take(self.levels[0], self._rows(slots))

    def set(self, slots: jax.Array, scores: jax.Array, valid: jax.Array) -> "Queues":
        rows = jnp.where(valid, self._rows(slots), NOWHERE)
        return replace(self, levels=ranking.update(self.levels, rows, scores))

    def first(self, count: int) -> tuple[jax.Array, jax.Array]:
        """The scores and slots of the next `count`, among which is the best of all."""
        if count in (1, self.count):
            scores, rows = _heads(self.levels, count)
        else:
            scores, rows = ranking.best(self.levels, count)
        queue, place = _divmod(rows, len(self.levels[0]) // self.count)
        return scores, place * self.count + queue

    def _rows(self, slots: jax.Array) -> jax.Array:
        place, queue = _divmod(slots, self.count)
        return queue * (len(self.levels[0]) // self.count) + place


def new_queues(size: int, count: int, at_once: int, waiting: jax.Array, score: float) -> Queues:
    """`count` queues for `size` slots, of which the first so many are `waiting` with `score`."""
    at_once += -at_once % count
    size, grain = max(size, at_once), 1
    if count > 1:  # Each queue needs whole subtrees.
        grain = count * FANOUT ** (len(jax.eval_shape(lambda: ranking.empty(size, at_once))) - 1)
    levels = ranking.empty(size + -size % grain, at_once)
    length = len(levels[0]) // count

    def filled(depth: int, level: jax.Array) -> jax.Array:
        # XLA would carry out a write into a constant table while it compiles, which is slow.
        queue, place = _divmod(indices(len(level)) * FANOUT**depth, length)
        return jnp.where((queue < count) & (place * count + queue < waiting), score, level)

    return Queues(tuple(filled(*each) for each in enumerate(levels)), count)


def _heads(levels: Ranking, count: int) -> tuple[jax.Array, jax.Array]:
    """The best score and row in each of `count` equal runs."""
    top = levels[-1].reshape(count, -1)
    scores, places = peak(top)
    rows = indices(count) * top.shape[1] + places
    for level in levels[-2::-1]:
        rows = rows * FANOUT + peak(take(level.reshape(-1, FANOUT), rows))[1]
    return scores, rows


def _divmod(numbers: jax.Array, divisor: int) -> tuple[jax.Array, jax.Array]:
    """For numbers that are not negative."""
    return jax.lax.div(numbers, jnp.int32(divisor)), jax.lax.rem(numbers, jnp.int32(divisor))
