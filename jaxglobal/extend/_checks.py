"""Tests of a user's method or stage against its protocol, on a small quadratic problem."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base import checks
from jaxglobal.engine import user_method
from jaxglobal.engine.method import EXTERNAL, Method, Setup
from jaxglobal.engine.user_code import ContractError, name_of, user_code_in
from jaxglobal.methods.local import user_stage
from jaxglobal.methods.local.stage import Round, Stage, Start
from jaxglobal.space.parse import parse_bounds
from jaxglobal.store.outcome import Trial

_TRIALS = 120  # In one run of a method.
_ROUNDS = 2000  # For each variable: a stage must be done by then.


@settings.neutrally
def check_method(method: Method, *, dimension: int = 2, batch_size: int = 4) -> None:
    """Raise an `AssertionError` that names the rule of the protocol which `method` breaks.

    It is run with whole batches, and then as workers would run it: with few points wanted, and
    with trials that come back late, fail, or were never asked for. How well it searches is not
    tested.
    """
    name = _has_functions(method, "init", "ask", "tell")
    setup = _setup(dimension, checks.whole("batch_size", batch_size))
    run = _MethodRun(name, setup, _traced_twice(user_method.traced, method, setup))
    whole = run.points(in_order=True)
    _require(len(whole) > 0, f"{name}.ask must give a valid point at first")
    late = run.points(in_order=False)
    _require(
        len(whole) < _TRIALS or len(late) >= _TRIALS // 2,
        f"{name} stopped asking after {len(late)} points, though none was pending. It must go on "
        "when few points are wanted, and when trials come late, fail or have negative tickets",
    )
    other_padding = run.points(in_order=False, padding=-1e6)
    _assert_same(late, other_padding, f"{name}.tell must ignore the rows that are not valid")


@settings.neutrally
def check_stage(stage: Stage, *, dimension: int = 2) -> None:
    """Raise an `AssertionError` that names the rule of the protocol which `stage` breaks.

    From inside the cube, from a corner, and beside a region where trials fail, it must find a
    lower value than its start has, and then say that it is done.
    """
    name, setup = _has_functions(stage, "init", "advance"), _setup(dimension, 1)
    traced = _traced_twice(user_stage.traced, stage, setup)
    limit = _ROUNDS * dimension

    @jax.jit
    def descend(point: jax.Array, edge: jax.Array) -> tuple[Trial, Round]:
        def advance(carry: tuple[int, Round]) -> tuple[int, Round]:
            rounds, state = carry
            tried = _trials(state.points, state.points[:, 0] > edge)
            return rounds + 1, traced.advance(setup, state, tried, state.best.grade)

        first, radius = _trials(point, False), jnp.asarray(0.1, setup.dtype)
        start = Start(trial=first, radius=radius, key=jnp.uint32(1), effort=jnp.int32(0))
        return first, jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & ~carry[1].done,
            advance,
            (0, traced.init(setup, start)),
        )[1]

    for where, coordinate, edge in (
        ("inside the cube", 0.7, 1.0),
        ("in a corner of the cube", 1.0, 1.0),
        ("beside failed trials, whose values are NaN", 0.7, 0.71),
    ):
        first, last = descend(np.full(dimension, coordinate, setup.dtype), edge)
        _require(
            last.best.values[0] < first.values[0],
            f"{name} must find a lower value of a quadratic, but found none from a start {where}",
        )
        _require(
            last.done,
            f"{name}.advance must set done, but had not after {limit} rounds from a start {where}",
        )


class _Pending(NamedTuple):
    ticket: int
    point: tuple[float, ...]


class _MethodRun:
    """Calls the user's functions as they are, without the guards that a solve puts around them."""

    def __init__(self, name: str, setup: Setup, method: user_method.TracedMethod) -> None:
        self._name, self._setup, self._first = name, setup, jax.jit(lambda: method.init_code())()
        self._ask = jax.jit(lambda *a: method.ask_code(*a))
        self._tell = jax.jit(lambda *a: method.tell_code(*a))

    def points(self, in_order: bool, padding: float = np.nan) -> np.ndarray:
        """Those that one run asks for."""
        state, size, random = self._first, self._setup.batch_size, np.random.default_rng(0)
        pending: list[_Pending] = []
        points: list[tuple[float, ...]] = []
        while len(points) < _TRIALS:
            wanted = size if in_order else int(random.integers(1, size + 1))
            new, state = self._asked(state, min(wanted, _TRIALS - len(points)), pending)
            points += [each.point for each in new]
            if not (pending := pending + new):
                break
            if in_order:
                told, pending = pending, []
            elif new and len(pending) < 2 * size:
                continue
            else:
                count = random.integers(1, size + 1)
                pending = [pending[place] for place in random.permutation(len(pending))]
                told, pending = pending[:count], pending[count:]
                if len(told) < size and random.random() < 0.3:
                    told.append(_Pending(EXTERNAL, tuple(random.random(self._setup.dimension))))
            failed = random.random(size) < (0 if in_order else 0.1)
            state = self._told(state, told, failed, padding)
        return np.array(points)

    def _asked(self, state: Any, wanted: int, pending: list[_Pending]) -> tuple[list, Any]:
        asked, state = self._ask(state, np.int32(wanted))
        asked, ask = jax.device_get(asked), f"{self._name}.ask"
        points, tickets = asked.points[asked.valid], asked.tickets[asked.valid]
        _require(len(points) <= wanted, f"{ask} gave {len(points)} valid points for {wanted=}")
        _require((tickets >= 0).all(), f"{ask} must give no negative ticket, but gave {tickets}")
        message = f"{ask} must give finite points, even after trials that failed and are NaN"
        chex.assert_tree_all_finite(points, custom_message=message)
        new = list(map(_Pending, tickets.tolist(), map(tuple, points.tolist())))
        _require(
            set(new).isdisjoint(pending),
            f"{ask} gave a point again that was pending. Its new state must note what it gave",
        )
        return new, state

    def _told(self, state: Any, told: list[_Pending], failed: np.ndarray, padding: float) -> Any:
        setup = self._setup
        valid = np.arange(setup.batch_size) < len(told)
        told = told + told[:1] * (setup.batch_size - len(told))
        points = np.clip([each.point for each in told], 0, 1).astype(setup.dtype)
        trials = _trials(points, failed, np)
        values: Any = np.where(valid[:, None], trials.values, padding).astype(setup.dtype)
        tickets = np.array([each.ticket for each in told], np.int32)
        return self._tell(state, replace(trials, values=values), tickets, valid)


def _setup(dimension: int, batch_size: int) -> Setup:
    space = parse_bounds([(0.0, 1.0)] * checks.whole("dimension", dimension))
    return Setup(space=space, capacity=2 * _TRIALS + 2 * batch_size, batch_size=batch_size)


def _trials(points: Any, failed: Any, xp: Any = jnp) -> Trial:
    values = xp.where(failed, np.nan, ((points - 0.3) ** 2).sum(-1))
    return Trial(point=points, values=values[..., None], jacobian=None)


def _has_functions(source: Any, *functions: str) -> str:
    name = name_of(source)
    _require(not isinstance(source, type), f"pass an instance, such as {name}(), not the class")
    for function in functions:
        _require(callable(getattr(source, function, None)), f"{name} has no function {function}")
    return name


def _traced_twice(trace: Callable[[Any, Setup], Any], source: Any, setup: Setup) -> Any:
    """Pure functions leave their object as it was, and are traced alike each time."""
    name, before = name_of(source), dict(getattr(source, "__dict__", {}))
    try:
        first, second = trace(source, setup), trace(source, setup)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ContractError(
            f"{name} cannot be traced by JAX: use jax.numpy, and jnp.where or lax.cond in place "
            f"of an if on an array. JAX said: {type(error).__name__}"
        ) from error
    for attribute, value in getattr(source, "__dict__", {}).items():
        _require(
            attribute in before and before[attribute] is value,
            f"{name} must not change self.{attribute}: keep whatever changes in its state",
        )
    message = f"{name} must be pure, but two traces of it differ. Use jax.random, not NumPy's"
    _require(_text(first) == _text(second), message)
    _assert_same(jax.tree.leaves(first), jax.tree.leaves(second), message)
    return first


def _text(traced: Any) -> list[str]:
    """Its jaxprs, without the addresses of the rules and callbacks that they hold."""
    return [re.sub(r"0x[0-9a-f]+", "", str(each.code.jaxpr)) for each in user_code_in(traced)]


def _assert_same(first: Any, second: Any, message: str) -> None:
    chex.assert_trees_all_equal(first, second, custom_message=message)


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise ContractError(message)
