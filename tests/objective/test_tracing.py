"""Whatever changes a function takes effect at the next call, and nothing else compiles it again."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

import jaxglobal as jg
from jaxglobal.objective.functions import parse_functions
from jaxglobal.objective.traced import trace
from jaxglobal.space.parse import parse_bounds

SHIFT = 1.0


def solve(fun, bounds=((-5, 5),), **options):
    return jg.minimize(fun, bounds, method=jg.GlobalSearch(), max_trials=300, **options)


def program(fun):
    return trace(parse_functions(fun, (), ()), parse_bounds([(0, 1)] * 2)).program


@pytest.mark.parametrize("way", ["attribute", "global", "closure", "array", "method", "callback"])
def test_a_change_takes_effect_at_the_next_call(way, monkeypatch):
    class Model:
        def loss(self, x):
            return (x[0] - self.shift) ** 2

    def called_back(x):
        value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x, at=shift: (x[0] - at) ** 2, value, x)

    model, array = Model(), np.zeros(1, np.float32)
    fun, args = {
        "attribute": (lambda x, c: (x[0] - c.shift) ** 2, (model,)),
        "global": (lambda x: (x[0] - SHIFT) ** 2, ()),
        "closure": (lambda x: (x[0] - shift) ** 2, ()),
        "array": (lambda x: ((x - array) ** 2).sum(), ()),
        "method": (model.loss, ()),
        "callback": (called_back, ()),
    }[way]
    for shift in 1.0, -2.0, 1.0:
        model.shift = array[0] = shift
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert solve(fun, args=args).x[0] == pytest.approx(shift, abs=0.02)


def test_a_changed_scipy_constraint_takes_effect():
    limit = NonlinearConstraint(lambda x: x[0], -np.inf, 4)
    for limit.ub in 4, 1:
        assert solve(lambda x: -x[0], constraints=limit).x[0] == pytest.approx(limit.ub, abs=0.01)


def test_a_new_function_with_an_old_body_compiles_nothing_and_an_edit_only_itself(compilations):
    data = np.ones(3, "f4")
    solve(lambda x: jnp.sin(3 * x[0]) + jax.nn.relu(data * x[0]).mean())
    compilations.clear()
    solve(lambda y: jnp.sin(3 * y[0]) + jax.nn.relu(data * y[0]).mean(), [(-4, 7)])
    assert not compilations
    solve(lambda x: jnp.sin(3.25 * x[0]) + jax.nn.relu(data * x[0]).mean())
    assert len(compilations) == 1


def with_slope(slope, kind):
    f = getattr(jax, kind)(lambda x: x.sum())
    if kind == "custom_jvp":
        f.defjvp(lambda x, dx: (x[0].sum(), slope * dx[0].sum()))
    else:
        f.defvjp(lambda x: (x.sum(), None), lambda _, g: (slope * g * jnp.ones(2),))
    return f


VARIANTS = [
    lambda: lambda x: x[0] * 0.0,
    lambda: lambda x: x[0] * -0.0,
    lambda: lambda x: x[0] * jnp.nan,
    lambda: lambda x: x[0] - x[1],
    lambda: lambda x: x[1] - x[0],
    lambda: lambda x: x[0] ** 2,
    lambda: lambda x: x[0] ** 3,
    lambda: lambda x: jax.jit(lambda x: x @ np.array([1.0, 2.0]))(x),
    lambda: lambda x: jax.jit(lambda x: x @ np.array([1.0, 3.0]))(x),
    lambda: lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x[1]),
    lambda: lambda x: jax.lax.cond(x[0] > 0, jnp.cos, jnp.sin, x[1]),
    lambda: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x[0]),
    lambda: lambda x: jax.lax.fori_loop(0, 4, lambda _, y: y * y, x[0]),
    lambda: with_slope(1.0, "custom_jvp"),
    lambda: with_slope(2.0, "custom_jvp"),
    lambda: with_slope(1.0, "custom_vjp"),
    lambda: with_slope(2.0, "custom_vjp"),
]


def test_two_traces_share_a_program_only_if_they_compute_the_same():
    def identity(make):
        objective = trace(parse_functions(make(), (), ()), parse_bounds([(0, 1)] * 2))
        data = [np.asarray(each).tobytes() for each in objective.inputs]
        return objective.program.fingerprint.digest, *data

    first, second = ([identity(make) for make in VARIANTS] for _ in range(2))
    assert first == second and len(set(first)) == len(VARIANTS)


def test_a_program_with_python_in_it_is_never_stored():
    def fun(x):
        return jax.pure_callback(lambda x: x[0], jax.ShapeDtypeStruct((), x.dtype), x)

    assert program(fun) is program(fun) and not program(fun).fingerprint.portable
    assert program(lambda x: jnp.sort(x) @ jnp.tanh(x)).fingerprint.portable


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_keys_and_complex_numbers_are_ordinary_arguments(wrap):
    def fun(x, key, z):
        return jnp.abs(x[0] + 1j * jax.random.uniform(key) - z)

    found = wrap(lambda *args: solve(fun, args=args).x)(jax.random.key(0), np.complex64(2 + 0.5j))
    assert found[0] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: (np.ma.sqrt(x) + 1).sum()},
        {"fun": lambda x: np.ma.sqrt(x) + 1},
        {"fun": lambda x: [np.ma.sqrt(x)[0] + 1]},
        {"fun": lambda x: x[0] + 1, "constraints": lambda x: -np.ma.sqrt(x)},
        {"fun": lambda x: x[0] + 1, "constraints": NonlinearConstraint(np.ma.sqrt, -9, 9)},
    ],
)
def test_a_masked_value_is_a_failed_trial(options):
    result = solve(**options, jit=False)
    assert result.fun == pytest.approx(1, abs=0.1) and result.nfail > 0


def test_scalar_scipy_bounds_take_the_shape_of_x0():
    fixed = types.SimpleNamespace(lb=2, ub=2)
    assert jg.minimize(np.sum, fixed, x0=[2, 2, 2], jit=False).x.tolist() == [2, 2, 2]
    result = solve(np.sum, Bounds(0, 5), x0=np.ones(2), jit=False)
    assert result.trials.x[0].tolist() == [1, 1] and result.fun < 0.2


class Frame:
    """As with pandas, JAX cannot compute with it."""

    def __init__(self, values):
        self.values = values
        if isinstance(values, dict):
            self.columns = list(values)

    def __getitem__(self, name):
        return Frame(self.values[name])

    def to_numpy(self):
        return np.column_stack([*self.values.values()]) if hasattr(self, "columns") else self.values


@pytest.mark.parametrize(
    ("table", "read"),
    [
        (False, lambda y: y),
        (False, lambda y: y.values),
        (True, lambda table: table["y"]),
        (True, lambda table: table.y),
        (True, lambda table: table[:, 1]),
    ],
)
def test_a_series_or_a_data_frame_may_be_among_args(table, read):
    y = np.array([1.0, 3.0])
    data = Frame({"t": np.zeros(2), "y": y} if table else y)
    result = solve(lambda x, data: jnp.mean((x[0] - read(data)) ** 2), args=(data,))
    assert result.x[0] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("marker", [1e20, np.float32(1e30), 9.99e29, 9.9e37, np.finfo("f4").max])
def test_a_huge_marker_is_a_failed_trial(marker, jit):
    def trials(marker, edge=0):
        xp = jnp if jit else np
        return solve(lambda x, m: xp.where(x[0] > edge, x[0] ** 2, m), args=(marker,), jit=jit)

    np.testing.assert_array_equal(trials(marker).trials.x, trials(np.nan).trials.x)
    assert trials(marker).nfail > 0 and not trials(marker, edge=9).success


def test_a_huge_value_that_is_no_marker_counts():
    result = solve(lambda x: 2e30 * (1 + (x[0] - 1) ** 2), jit=False)
    assert result.x[0] == pytest.approx(1, abs=0.02) and not result.nfail
