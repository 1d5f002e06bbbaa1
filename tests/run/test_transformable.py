"""`minimize` under `jit`, `vmap`, sharding, export and `grad`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxglobal as jg


def rastrigin(x, shift):
    return ((x - shift) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - shift)))).sum()


def test_the_default_under_jit_and_vmap_with_a_nan_among_the_problems():
    shifts = np.random.default_rng(0).uniform(-4, 4, (12, 2)).astype(np.float32)
    shifts[3] = np.nan
    solve = jax.jit(jax.vmap(lambda s: jg.minimize(lambda x: rastrigin(x, s), [(-5, 5)] * 2)))
    result = solve(shifts)
    good = np.arange(12) != 3
    np.testing.assert_array_equal(result.success, good)
    np.testing.assert_allclose(np.asarray(result.x)[good], shifts[good], atol=1e-4)
    assert "NaN" in result.message[3] and "NaN" not in result.message[0]


def one(shift, high, start, target, reliability):
    return jg.minimize(
        rastrigin,
        [(-5, high)],
        args=(shift,),
        x0=[start],
        target=target,
        method=jg.GlobalSearch(reliability, density=12),
        max_trials=600,
    )


@pytest.mark.parametrize("lockstep", [False, True])
def test_each_problem_of_a_nested_vmap_ends_as_it_does_alone(x64, monkeypatch, lockstep):
    if lockstep:  # As on an accelerator.
        monkeypatch.setenv("JAXGLOBAL_ONE_KERNEL", "0")
    outer = jnp.array([-1.3, 2.2]), jnp.array([4.0, 5.0])
    inner = jnp.array([0.1, 0.2, 9.0]), jnp.array([0.5, 0.01, 0.0]), jnp.array([2.5, 4.0, 3.0])
    if lockstep:
        inner = jax.tree.map(lambda a: a[jnp.array([0, 1, 2, 1])], inner)
    many = jax.vmap(jax.vmap(one, (None, None, 0, 0, 0)), (0, 0, None, None, None))(*outer, *inner)
    monkeypatch.undo()
    np.testing.assert_array_equal(many.status[:, 2], jg.Status.INVALID_INPUT)
    assert len(np.unique(many.nfev)) > 3
    for i, j in np.ndindex(2, 2):
        alone = one(*(float(a[i]) for a in outer), *(float(a[j]) for a in inner))
        assert (many.nfev[i, j], many.status[i, j]) == (alone.nfev, jg.Status.TARGET)
        np.testing.assert_allclose(many.trials.x[i, j], alone.trials.x, atol=1e-9)


def test_the_default_in_lockstep(x64, monkeypatch):
    monkeypatch.setenv("JAXGLOBAL_ONE_KERNEL", "0")
    shifts = np.random.default_rng(1).uniform(-4, 4, (5, 2))
    result = jax.vmap(lambda s: jg.minimize(rastrigin, [(-5, 5)] * 2, args=(s,), target=1e-9))(
        shifts
    )
    np.testing.assert_allclose(result.x, shifts, atol=1e-5)
    assert len(np.unique(result.nfev)) > 1
    for values, count in zip(np.asarray(result.trials.fun), result.nfev, strict=True):
        earlier, last = np.split(values[:count], [count - result.batch_size])
        assert earlier.min() > 1e-9 >= last.min()


def line(shift, **options):
    method = jg.GlobalSearch()
    return jg.minimize(rastrigin, [(-5, 5)], args=(shift,), method=method, **options).x[0]


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_problems_shard_over_devices_and_never_meet(kind):
    mesh = jax.make_mesh((2,), ("problems",), axis_types=(kind,))
    shifts = jax.device_put(jnp.linspace(-3, 3, 6), NamedSharding(mesh, PartitionSpec("problems")))
    lowered = jax.jit(jax.vmap(line)).lower(shifts)
    assert "xla_cpu_small_call" in lowered.as_text()
    solve = lowered.compile()
    x = solve(shifts)
    assert x.sharding.is_equivalent_to(shifts.sharding, 1)
    np.testing.assert_allclose(x, shifts, atol=1e-2)
    assert "all-reduce" not in solve.as_text() and "all-gather" not in solve.as_text()


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_function_with_loops_and_calls_may_close_over_sharded_data(kind):
    def middle(data):
        def fun(x):
            def add(total, each):
                return total + jnp.where(each > 0, x[0] - each, 0) ** 2, None

            return jax.lax.scan(add, 0.0, data)[0]

        return jg.minimize(fun, [(-5, 5)], max_trials=100).x[0]

    mesh = jax.make_mesh((2,), ("problems",), axis_types=(kind,))
    data = np.float32([[1, -4, 2], [-1, 3, 4]])
    data = jax.device_put(data, NamedSharding(mesh, PartitionSpec("problems")))
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(data)
    np.testing.assert_allclose(x, [1.5, 3.5], atol=1e-3)
    np.testing.assert_allclose(slopes, [[0.5, 0, 0.5], [0, 0.5, 0.5]], atol=1e-3)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_fits_shard_over_devices_with_their_errors(kind):
    def fit(y):
        def residuals(p):
            return {"data": p[0] - y, "prior": jnp.zeros(1)}, jnp.append(y, 1.0)

        result = jg.least_squares(residuals, [(-5, 5)], max_trials=40, has_aux=True)
        return result.x[0], result.details["errors"][0], result.aux[:-1]

    mesh = jax.make_mesh((2,), ("problems",), axis_types=(kind,))
    data = np.random.default_rng(0).normal(size=(4, 9)).astype(np.float32)
    sharded = jax.device_put(data, NamedSharding(mesh, PartitionSpec("problems")))
    solve = jax.jit(jax.vmap(fit)).lower(sharded).compile()
    x, errors, aux = solve(sharded)
    np.testing.assert_allclose(x, data.mean(1), atol=1e-3)
    np.testing.assert_allclose(errors, data.std(1) / 3, rtol=1e-3)
    np.testing.assert_array_equal(aux, data)
    assert "all-reduce" not in solve.as_text() and "all-gather" not in solve.as_text()


@pytest.mark.parametrize("devices", [1, 2])
def test_a_mesh_of_any_size_may_hold_the_problems_or_the_data_of_one(devices):
    def middle(data):
        options = {"args": (data,), "method": jg.GlobalSearch(), "max_trials": 100}
        return jg.minimize(lambda x, data: ((x - data) ** 2).sum(), [(-2, 2)], **options).x[0]

    mesh = jax.make_mesh((devices,), ("rows",), devices=jax.devices()[:devices])
    data = jax.device_put(jnp.array([0.5, 1.5]), NamedSharding(mesh, PartitionSpec("rows")))
    np.testing.assert_allclose(jax.jit(jax.vmap(middle))(data), [0.5, 1.5], atol=0.02)
    assert (jax.jit(middle) if devices == 1 else middle)(data) == pytest.approx(1, abs=0.02)


def test_a_batch_of_trials_shards_over_the_current_mesh():
    with jax.set_mesh(jax.make_mesh((2,), ("trials",))):
        solve = jax.jit(lambda shift: line(shift, batch_size=8)).lower(1.5).compile()
        assert solve(1.5) == pytest.approx(1.5, abs=1e-2)
    assert "all-gather" in solve.as_text()


@pytest.mark.parametrize(
    ("method", "trials"),
    [
        (jg.GlobalSearch(curves=2), 1000),
        (jg.Hybrid(), 1000),
        (jg.Hybrid(), 50),
        (jg.Nested([1, 1]), 1000),
        (jg.Covering(200.0, 0.1), 1000),
    ],
)
def test_every_method_exports_for_accelerators(method, trials):
    def solve(shift):
        options = {"method": method, "max_trials": trials, "batch_size": 4, "jac": trials > 50}
        return jg.minimize(rastrigin, [(-5, 5)] * 2, args=(shift,), **options).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.zeros(2))
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    # Attributes such as dimension lists are always 64-bit; values must not be.
    values = re.sub(r"dense<[^:]*> : tensor<[\dx]*i64>(?=[,}])", "", text)
    assert "tensor<f32>" in values and not re.findall(r"tensor<[\dx]*u?[fi]64>", values)


def test_derivatives_match_finite_differences_inside_on_a_face_and_on_a_constraint(x64):
    def answer(theta):
        centre, top, level = theta[:2], theta[2], theta[3]
        result = jg.minimize(
            lambda x, centre: ((x - centre) ** 2).sum() + 0.3 * x[0] * x[1] + 0.1 * x[0] ** 4,
            [(-2, top), (-2, 2)],
            args=(centre,),
            constraints=lambda x, _: x[0] ** 2 + 2 * x[1] ** 2 - level,
            max_trials=500,
        )
        return jnp.append(result.x, result.fun)

    @jax.jit
    def both(theta):
        x, linear = jax.linearize(answer, theta)
        backward = jax.vmap(jax.linear_transpose(linear, theta))(jnp.eye(3))[0]
        return x, jax.vmap(linear, out_axes=1)(jnp.eye(4)), backward

    for top, level, active in (2, 9, 0), (0.4, 9, 1), (2, 0.8, 1), (0.4, 0.8, 2):
        theta = np.array([1.0, 0.9, top, level])
        x, forward, backward = both(theta)
        assert (x[0] == top) + (abs(x[0] ** 2 + 2 * x[1] ** 2 - level) < 1e-8).astype(int) == active
        steps = 1e-3 * np.eye(4)
        expected = np.stack([both(theta + h)[0] - both(theta - h)[0] for h in steps], 1) / 2e-3
        np.testing.assert_allclose(forward, expected, atol=2e-4)
        np.testing.assert_allclose(backward, expected, atol=2e-4)


def test_the_active_one_of_many_constraints_gives_the_derivative():
    angles = np.arange(24) * np.pi / 12
    normals = np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32)

    def nearest(point):
        polygon = lambda x: jnp.dot(normals, x) - 1  # noqa: E731
        return jg.minimize(lambda x: ((x - point) ** 2).sum(), [(-2, 2)] * 2, constraints=polygon).x

    along_a_side = np.eye(2) - np.outer(normals[15], normals[15])
    np.testing.assert_allclose(jax.jacobian(nearest)(1.8 * normals[15]), along_a_side, atol=1e-3)


def test_the_gradient_of_a_maximum_is_in_the_users_sign():
    def best(a):
        fun = lambda x: a * x[0] - x[0] ** 2  # noqa: E731
        return jg.maximize(fun, [(-3, 3)], method=jg.GlobalSearch()).fun

    assert jax.value_and_grad(best)(2.0) == pytest.approx((1, 1), abs=2e-3)
