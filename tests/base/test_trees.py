import dataclasses
import pickle

import jax
import pytest

from jaxglobal.extend import Asked


def test_a_record_of_arrays_is_a_frozen_pytree_with_named_fields():
    asked = Asked(points=1, tickets=2, valid=3)
    doubled = pickle.loads(pickle.dumps(jax.tree.map(lambda a: 2 * a, asked)))
    assert repr(doubled) == "Asked(points=2, tickets=4, valid=6, rows=None)"
    assert dataclasses.replace(asked, valid=5).valid == 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        asked.valid = 5
    for wrong in {}, {"valid": 3, "colour": 4}:
        with pytest.raises(TypeError, match=r"Asked takes the fields .*valid"):
            Asked(points=1, tickets=2, **wrong)
