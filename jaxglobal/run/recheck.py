"""Repeating earlier trials, to learn whether code that looks different computes the same values."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxglobal.journal import table
from jaxglobal.journal.origin import Origin
from jaxglobal.objective import keys, trial
from jaxglobal.objective.costly import Costly, composed
from jaxglobal.objective.trial import Record
from jaxglobal.run import workers
from jaxglobal.run.evaluators import in_this_process
from jaxglobal.run.job import Job

logger = logging.getLogger("jaxglobal")

_SAMPLE = 8  # Trials to repeat if the arithmetic has changed,
_SAMPLE_SECONDS = 1.0  # and for a JAX function more, for this long.
_EARLY = 32  # The first trials, which are spread over the box, show the size of the values.
_EPSILON = {True: 1.2e-7, False: 1e-12}  # In float32; in float64, with room for a long simulation.
_OF_THE_VALUE, _OF_THE_SIZE = 1000, 16  # Rounding errors, in units of that.
# The best of many noisy trials lies some four standard deviations below its mean.
_DEVIATIONS, _NOISY_REPEATS = 8, 8

Repeat = Callable[[np.ndarray], Record]


def rechecked(
    job: Job, origin: Origin, header: dict[str, Any], records: list[Record], name: str
) -> list[Record]:
    """`records`, of the file called `name`. Raises a ValueError if the job computes other values.

    For a method that certifies, every trial of other code is replaced by a new one.
    """
    other = [at for at, each in enumerate(records) if not origin.matches(each.origin or {})]
    certifies = job.method.certifies()
    # If this code made the last trial, an earlier run has checked the others.
    if not other or (other[-1] < len(records) - 1 and not certifies):
        return records
    stored = records[other[-1]].origin or {}
    with repeating(job) as repeat:
        check = _Check(job, header, [records[at] for at in other], repeat)
        if difference := check.difference(origin.computes_otherwise(stored)):
            edited = "".join(f"{path!r} has changed, and " for path in origin.edited(stored)[:1])
            raise ValueError(
                f"{name} belongs to another problem: {edited}{difference}. Give another path, or "
                "undo the change to the objective, the constraints or their data"
            )
        if not certifies:
            return records
        logger.warning(
            "%s has %d trials of code that looks different; they are repeated for the certificate",
            *(name, len(other)),
        )
        new = {at: check.again(place) for place, at in enumerate(other)}
    return [
        new[at]._replace(row=each.row, given=each.given) if at in new else each
        for at, each in enumerate(records)
    ]


def confirmed(job: Job, header: dict[str, Any], given: list[Record]) -> list[Record]:
    """Values that the user gave to a method that certifies; or new ones, if the best is wrong."""
    with repeating(job) as repeat:
        check = _Check(job, header, given, repeat)
        best = check.order[0]
        wrong = check.deviation(best, check.again(best)).max() > 1
        return [
            check.again(at)._replace(given=True) if wrong or at == best else each
            for at, each in enumerate(given)
        ]


class _Check:
    def __init__(
        self, job: Job, header: dict[str, Any], records: list[Record], repeat: Repeat
    ) -> None:
        self._job, self._records = job, records
        self._repeat = lambda at: repeat(self._row(at))
        self.again = functools.cache(self._repeat)
        self._values = functools.cache(lambda at: self._vector(records[at]))
        valued = [at for at in range(len(records)) if np.isfinite(self._values(at)).any()]
        self._all_failed, self._scatters = not valued, False
        best = int(table.tabulate(header, records).ranking[0])
        # The best decides the answer. Its neighbours are no further evidence, so the rest is mixed.
        rest = sorted(set(valued) - {best}, key=lambda at: (at + 1) * 0.6180339887 % 1)
        self.order = [best] * (best in valued or not valued) + rest
        self._early = [self._values(at) for at in valued[:_EARLY]]

    def difference(self, thorough: bool) -> str | None:
        """How a repeated trial differs from the stored one, beyond rounding and noise."""
        count, deadline = _SAMPLE if thorough else 1, -math.inf
        if self._all_failed:
            return self._in_words(0) if np.isfinite(self._vector(self.again(0))).any() else None
        for number, at in enumerate(self.order):
            if number >= count and time.monotonic() > deadline:
                break
            if (deviation := self.deviation(at, self.again(at)).max()) > 1:
                # With noise, the best value may be an outlier. So another trial has the last word.
                others = (each for each in self.order[1:2] if each != at)
                noise = self._is_noise(at) or (self._scatters and any(map(self._is_noise, others)))
                return None if noise else self._in_words(at)
            values = self._values(at)
            # Near a minimum, a small change or a factor in front of 0 would not show.
            if deviation or not values[np.isfinite(values)][-1]:
                count = max(count, 2)
            if thorough and not number and self._job.objective is not None:
                deadline = time.monotonic() + _SAMPLE_SECONDS
        return None

    def deviation(self, at: int, new: Record) -> np.ndarray:
        """For each stored value, its distance from the `new` one in units of rounding."""
        old, found = self._values(at), self._aligned(at, new)
        with np.errstate(all="ignore"):
            single = any(
                np.array_equal(each, each.astype(np.float32), equal_nan=True)
                for each in (np.concatenate([old, *self._early]), found)
            )
            sizes = np.array([self._size(column) for column in range(len(old))])
            rounding = _EPSILON[single] * (_OF_THE_VALUE * abs(old) + _OF_THE_SIZE * sizes)
            distance = np.nan_to_num(abs(found - old) / rounding, nan=np.inf)
        return np.where(np.isfinite(old) & (found != old), distance, 0)

    def _is_noise(self, at: int) -> bool:
        """Whether further repeats scatter enough to explain the stored values."""
        old, first = self._values(at), self.again(at)
        repeats, suspect = [self._aligned(at, first)], self.deviation(at, first) > 1
        while len(repeats) < _NOISY_REPEATS:
            new = self._repeat(at)
            repeats.append(self._aligned(at, new))
            seen = np.ma.masked_invalid(repeats)
            alike = len({each.tobytes() for each in repeats}) == 1
            self._scatters |= not alike
            scatter = self._step_of_the_noise() if alike else seen.std(0)
            near = abs(seen.mean(0) - old) <= _DEVIATIONS * scatter
            if np.all(near.filled(False) | (self.deviation(at, new) <= 1) | ~suspect):
                return True
            if alike:
                break
        return False

    def _step_of_the_noise(self) -> float:
        """Noisy values that come in steps, as a count does, can agree by chance. So try others."""
        in_steps, changed = len({a.tobytes() for a in self._early}) < 0.9 * len(self._early), 0
        for at in self.order[1:_EARLY] if in_steps else ():
            if self.deviation(at, self.again(at)).max() > 1:
                pair = [self._aligned(at, new) for new in (self.again(at), self._repeat(at))]
                step, changed = np.nan_to_num(np.ptp(pair, axis=0)).max(), changed + 1
                if step or changed == _SAMPLE:
                    return step / 2
        return 0

    def _vector(self, record: Record) -> np.ndarray:
        """A trial's values. A fit's residuals are left out, since their form varies."""
        return np.concatenate([np.zeros(0), *record.parts[self._job.functions.fit :]])

    def _aligned(self, at: int, new: Record) -> np.ndarray:
        """The `new` values beside the stored ones, which stand in after a violated constraint."""
        old, found = self._values(at), self._vector(new)
        aligned = old.copy() if new.error is None else np.full(len(old), np.nan)
        guards = new.parts[: self._job.functions.guards]
        broken = next((n for n, part in enumerate(guards) if not trial.holds(part)), None)
        found = found if broken is None else np.concatenate(guards[: broken + 1])
        aligned[: len(found)] = found[: len(old)]
        return aligned

    def _size(self, column: int) -> float:
        sizes = [abs(each[column]) for each in self._early if column < len(each)]
        return float(np.median([each for each in sizes if math.isfinite(each)] or [0]))

    def _row(self, at: int) -> np.ndarray:
        space = self._job.space
        return np.clip(self._records[at].row.astype(space.dtype), space.lower, space.upper)

    def _in_words(self, at: int) -> str:
        point, new = trial.point_in_words(self._job.space, self._row(at)), self.again(at)
        if self._all_failed:
            return f"all its trials failed, but the one at {point} no longer does"
        column = np.argmax(self.deviation(at, new) > 1)
        now = f"fails with {new.error}" if new.error else f"gives {self._aligned(at, new)[column]}"
        return f"its trial at {point} gave {self._values(at)[column]}, but now {now}"


@contextlib.contextmanager
def repeating(job: Job) -> Iterator[Repeat]:
    """Makes one trial where the run would: the function may work only on the user's executor."""
    functions = job.functions
    if getattr(job.method, "costly", None) is not None:
        costly = Costly.of(job.method, functions, job.space)
        functions = composed(functions, lambda row: costly(row.astype(np.float64)), job.space)
    task = functools.partial(trial.attempt, functions, job.space)
    if job.objective is not None or keys.are_in(functions):
        attempt: Any = in_this_process(job, size=1)
        yield lambda row: attempt(row[None])[0]
    elif job.workers is None or job.jit:
        yield task
    else:
        with workers.mapping(job, 1) as share:

            def repeat(row: np.ndarray) -> Record:
                (made,) = share(task, [row])
                return made if isinstance(made, Record) else Record(row, [], None, repr(made))

            yield repeat
