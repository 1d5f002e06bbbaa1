import pickle

import numpy as np
import pytest

from jaxglobal.mpi import wire
from jaxglobal.objective.trial import Record

ROW = np.array([0.1, -0.0], np.float32)
WHOLE = Record(ROW, [np.array([np.nan, -np.inf]), np.array([1 / 3])], np.eye(3, 2), seconds=0.5)
STRIDED = Record(np.arange(4.0)[::2], [ROW[::-1]], np.arange(6, dtype=np.float32).reshape(2, 3).T)


@pytest.mark.parametrize("record", [WHOLE, STRIDED, Record(ROW, [np.zeros(0)], error="lost")])
def test_a_trial_arrives_as_it_was_sent(record):
    arrived = wire.unpacked(pickle.loads(pickle.dumps(wire.packed(record))), record.row.dtype)
    with np.printoptions(floatmode="unique"):
        assert repr(arrived) == repr(record)
