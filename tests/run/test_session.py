import re

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.engine.assemble import assemble
from jaxglobal.engine.method import Ranks
from jaxglobal.run.session import Session
from jaxglobal.space.parse import parse_bounds


@pytest.fixture(scope="module")
def engine():
    options = {"external": True, "synchronous": False, "ranks": Ranks(np.int32(0), 2)}
    space, method = parse_bounds([(-1, 1)] * 2), jg.GlobalSearch(curves=2)
    return assemble(space, method, max_trials=100_000, batch_size=1, **options)


def test_a_reserved_row_counts_once_it_is_told(engine):
    session = Session(engine, replies=2)
    requests = session.external(np.array([[0.5, 0.25], [0.0, -1.0], [1.0, 1.0]]))
    assert len(session.exchange(requests, 1, [(True, False)] * 3)) == 1
    assert session.result().nfev == 0
    session.exchange([np.append(requests[1], -7), requests[2]], 0, [(False, True)] * 2)
    result = session.result()
    assert (result.nfev, result.nfail, result.fun, tuple(result.x)) == (2, 1, -7, (0, -1))


def test_a_call_copies_no_table(engine):
    session = Session(engine, replies=2)
    text = session._programs.exchange._compiled.as_text()
    assert re.search(r"\[\d{5,}[\d,]*\]", text)
    assert not re.findall(r"\[\d{5,}[\d,]*\]\S* copy\(", text)


def test_a_call_has_ended_when_it_returns(engine):
    """It runs on the calling thread, and on none of the devices that JAX offers the user."""
    session = Session(engine, replies=2)
    for _ in range(20):
        _, session._state = session._programs.exchange(
            session._fixed, session._state, session._blank, np.False_
        )
        assert all(array.is_ready() for array in session._state)
    assert session.device.platform == "cpu" and session.device not in jax.devices()
