"""The search behind the Optuna and scikit-learn integrations."""

import functools
from typing import Any

import jax

from jaxglobal.engine.assemble import assemble
from jaxglobal.methods.bayesian import Bayesian
from jaxglobal.methods.bayesian.conditions import Conditions
from jaxglobal.methods.bayesian.front import BayesianFront
from jaxglobal.run.session import Session
from jaxglobal.space.parse import parse_bounds

# The most space-filling trials at the start, for one objective. Most studies are short.
_START = 8


def open_session(
    variables: list[Any],
    *,
    seed: int,
    trials: int,
    batch_size: int,
    constraints: int = 0,
    objectives: int = 1,
    conditions: Conditions | None = None,
) -> Session:
    """A search of scalar `variables` with room for at least so many `trials`."""
    room = 1024
    while room < trials:
        room *= 16
    method = functools.partial(Bayesian, longest_start=_START) if objectives == 1 else BayesianFront
    with jax.enable_x64():
        engine = assemble(
            parse_bounds(variables),
            method(seed=seed % 2**31, conditions=conditions, objectives=objectives),
            max_trials=room,
            batch_size=batch_size,
            constraints=(1,) * (constraints + objectives - 1),
            external=True,
            synchronous=False,
            on_host=True,
        )
    return Session(engine)
