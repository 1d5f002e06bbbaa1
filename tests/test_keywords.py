import inspect
import pickle

import pytest

import jaxglobal as jg


@pytest.mark.parametrize(
    ("solver", "first"), [(jg.maximize, "fun"), (jg.least_squares, "residuals")]
)
def test_a_solver_shows_and_takes_the_keywords_of_minimize(solver, first):
    own, *others = inspect.signature(solver).parameters.values()
    assert own.name == first and others == [*inspect.signature(jg.minimize).parameters.values()][1:]
    assert pickle.loads(pickle.dumps(solver)) is solver
    with pytest.raises(TypeError, match=f"{solver.__name__} has no keyword 'keywords'"):
        solver(abs, [(0, 1)], keywords=1)
    with pytest.raises(ValueError, match="max_trials must be at least 1"):
        solver(**{first: abs}, bounds=[(0, 1)], max_trials=0, jit=False)
