"""What 32 bits would lose is computed in 64, or refused, and ordinary work stays in 32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxglobal as jg
from jaxglobal.objective import precision
from jaxglobal.objective.functions import parse_functions

STEPS = np.arange(100.0)
STAMPS = 1.7e9 + STEPS
UNIT = [(0, 1)]
WEIGHTS = jnp.asarray(np.random.default_rng(0).normal(size=(300, 300)), "f4")


def widened(fun, bounds=UNIT, *args):
    return precision.choose(parse_functions(fun, (), args), bounds).widened


def factorial(x):
    return lax.fori_loop(0, 15, lambda _, product: product * x["n"], 1)


LOST = {
    "a square of integers": (lambda x: (x["n"] - 70000) ** 2, {"n": jg.Integer(0, 200000)}),
    "a product of integers": (lambda x: x[0] * x[1], [jg.Integer(0, 10**5)] * 2),
    "a weighted sum of integers": (
        lambda x: jnp.dot(np.int32([40_000, 50_000]), jnp.stack([x["a"], x["b"]])),
        {"a": jg.Integer(0, 30_000), "b": jg.Integer(0, 30_000)},
    ),
    "a wide integer": (lambda x: x[0] * 1.0, [jg.Integer(0, 10**9)]),
    "a large option": (lambda x: x[0] * 1.0, [jg.Choice([1, 2**40])]),
    "a Python integer": (lambda x: x[0] * 3_000_000_000, UNIT),
    "closed-over integers": (lambda x: (x * np.array([2**32 + 1, 2])).sum(), UNIT),
    "closed-over stamps": (lambda x: jnp.sin(x * STAMPS).sum(), UNIT),
    "stamps inside a jit": (jax.jit(lambda x: jnp.sin(x * STAMPS).sum()), UNIT),
    "integer stamps": (lambda x: jnp.sin(x * jnp.asarray(STAMPS.astype(int))).sum(), UNIT),
    "a column of days": (
        lambda x: (x * np.c_[STEPS, 2.46e6 + STEPS / 99].ravel()[1::2]).sum(),
        UNIT,
    ),
    "stamps as bounds": (lambda x: x[0], [(STAMPS[0], STAMPS[-1])]),
    "joules squared": (lambda x: (x[0] - 3e-24) ** 2, [(0, 1e-23)]),
    "a tiny constant": (lambda x: 1e-50 * x[0], UNIT),
    "a huge constant": (lambda x: 1e50 * x[0], UNIT),
    "an offset": (lambda x: 1e9 + x[0] ** 2, UNIT),
    "a product of densities": (lambda x: jnp.prod(0.4 * jnp.exp(-x * np.ones(200))), UNIT),
}
COARSE = {
    "integers in a loop": (factorial, {"n": jg.Integer(1, 9)}),
    "gigahertz": (lambda x: (x[0] - 2.4e9) ** 2, [(1e9, 3e9)]),
    "an exponential": (lambda x: -jnp.exp(x[0]), [(0, 100)]),
    "a power of two": (lambda x: 2 ** x[0], [jg.Integer(0, 40)]),
    "an offset to an unknown range": (lambda x: 1e6 + (x @ x) ** 2, UNIT),
    "a difference of stamps": (lambda x: x[0] - (jnp.asarray(1.7e9 + 3) - 1.7e9), UNIT),
    "a lesser offset": (lambda x: 1e4 + x[0] ** 2, UNIT),
}
ORDINARY = {
    "Rastrigin": (lambda x: 20 + jnp.sum(x**2 - 10 * jnp.cos(6 * x)), [(-5, 5)] * 2),
    "NumPy data": (lambda x: jnp.sum((x * STEPS / 7 - np.sin(STEPS)) ** 2), UNIT),
    "an epsilon": (lambda x: jnp.log(x[0] + 1e-30) + 1 / jnp.maximum(x[0], 1e-300), UNIT),
    "a penalty": (lambda x: jnp.where(x[0] > 0.5, x[0], 1e30) + 1, UNIT),
    "a small power of two": (lambda x: 2 ** x[0], [jg.Integer(0, 12)]),
    "a logarithmic range": (lambda x: jnp.log(x[0]) ** 2, [jg.Real(1e-8, 1, log=True)]),
    "random numbers": (lambda x: x[0] * jax.random.normal(jax.random.key(123456789)), UNIT),
    "constants by dtype": (lambda x: jnp.ldexp(jnp.hypot(x * STEPS, x), 3).sum(), UNIT),
    "a network": (lambda x: ((1 + 1e-3 * x[0]) * WEIGHTS @ WEIGHTS @ WEIGHTS).sum() ** 2, UNIT),
}


@pytest.mark.parametrize("name", [*LOST, *COARSE, *ORDINARY])
def test_the_evidence_decides_and_only_a_sure_loss_is_refused_under_jit(name):
    case = (LOST | COARSE | ORDINARY)[name]
    assert widened(*case) == (name not in ORDINARY) and not jax.enable_x64.value
    if name in LOST:
        with pytest.raises(ValueError, match=r"32 bits are too few.*Under jit"):
            jax.eval_shape(lambda: widened(*case))
    else:
        jax.eval_shape(lambda: np.testing.assert_equal(widened(*case), False))


def test_ordinary_work_is_traced_once_and_gives_float32():
    calls = []
    result = jg.minimize(lambda x: calls.append(x) or (x[0] - 0.3) ** 2, UNIT)
    assert len(calls) == 1 and isinstance(result.x, jax.Array) and result.x.dtype == "f4"


def test_integers_do_not_overflow():
    result = jg.minimize(*LOST["a square of integers"], max_trials=300)
    assert (result.x, result.fun) == ({"n": 70000}, 0)
    with pytest.raises(ValueError, match="overflow even in 64 bits"):
        jg.minimize(lambda x: x[0] ** 4, [jg.Integer(0, 200000)])


@pytest.mark.parametrize("n", [np.array([3_000_000_000]), [3_000_000_000]])
def test_a_large_integer_in_args_keeps_its_value(n):
    seen = []
    result = jg.maximize(
        lambda x, n: -((x[0] - n[0] / 1e9) ** 2),
        [(-5, 5)],
        args=(n,),
        callback=lambda so_far: seen.append(jax.enable_x64.value) or so_far.nfev > 30,
    )
    assert result.x[0] == pytest.approx(3) and not any(seen)


def test_data_that_the_user_has_jitted_keep_their_digits_and_their_later_traces_their_type():
    stamps = STAMPS.copy()

    def fun(x):
        return jnp.mean((x[0] - stamps) ** 2)

    (before := jax.jit(fun))(np.ones(1))
    result = jg.minimize(fun, [(stamps[0], stamps[-1])])
    assert result.x[0] - 1.7e9 == pytest.approx(49.5, abs=1e-3)
    del before
    assert jax.jit(lambda x: x * stamps)(1.0).dtype == "f4"


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda x: lax.scan(lambda c, _: (c + x[0], None), jnp.float32(0), length=2)[0], "dtype"),
        (lambda x: jax.random.normal(jax.random.key(0)), "other numbers"),
        (lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x), "callback"),
    ],
)
def test_a_function_that_is_tied_to_32_bits_stays_there_or_is_refused(term, words):
    assert not widened(lambda x: x[0] + term(x), [(1e9, 3e9)])
    with pytest.raises(ValueError, match=f"cannot tell apart.*{words}"):
        widened(lambda x, t: (x * t).sum() + term(x), UNIT, STAMPS)


def test_a_front_in_unix_time():
    front = jg.pareto(
        lambda x: (abs(x[0] - STAMPS[20]), abs(x[0] - STAMPS[30])),
        [(STAMPS[0], STAMPS[-1])],
        max_trials=200,
    )
    assert len(front.fun) > 20 and np.median(front.fun.sum(1)) == pytest.approx(10)


def test_branch_and_bound_certifies_with_no_options():
    result = jg.minimize(lambda x: jnp.sin(3 * x[0]) + 9, [(-1, 1)], method=jg.BranchAndBound())
    assert result.certified and 8 - 1e-6 <= result.lower_bound <= 8


TABLE = jnp.arange(5.0)


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: (x[1] - 1) ** 2 + (x[2] - 2) ** 2, UNIT * 2),
        (lambda x: x[-3], UNIT * 2),
        (lambda x: x[np.array([0, 2])].sum(), UNIT * 2),
        (lambda x: lax.fori_loop(0, 2, lambda i, total: total + x[i + 1], 0.0), UNIT * 2),
        (lambda x: lax.map(lambda i: x[i + 1], jnp.arange(2)).sum(), UNIT * 2),
        (lambda x: TABLE[x["n"]], {"n": jg.Integer(0, 5)}),
        (lambda x: TABLE[x[0] + x[1]], [jg.Integer(0, 3)] * 2),
        (lambda x: TABLE[x[0] // 2], [jg.Integer(0, 10)]),
        (lambda x: jnp.eye(3)[jnp.array(x[:-1]), jnp.array(x[1:])].sum(), [jg.Integer(1, 3)] * 3),
    ],
)
@pytest.mark.parametrize("x64", [False, True])
def test_an_index_out_of_range_is_refused(fun, bounds, x64):
    with jax.enable_x64(x64), pytest.raises(IndexError, match="out of bounds for axis 0"):
        jg.minimize(fun, bounds)


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: TABLE[(5 * x[0]).astype(int)], UNIT),
        (lambda x: jnp.where(x["n"] < 5, TABLE[x["n"]], 0), {"n": jg.Integer(0, 5)}),
        (lambda x: TABLE[x["n"] - 1] + TABLE[-x["n"]], {"n": jg.Integer(0, 5)}),
        (lambda x: TABLE[x[0] // 2] + TABLE[(x[0] + x[1]) % 5], [jg.Integer(0, 9)] * 2),
        (lambda x: TABLE[jnp.minimum(x[0] + x[1], 4)] + TABLE[x[0] - x[1]], [jg.Integer(0, 4)] * 2),
        (lambda x: jnp.ones((2, 9))[jnp.array(x[:1]), jnp.array([8])][0], [jg.Integer(0, 1)]),
        (lambda x: lax.map(lambda t: x[(2 * t).astype(int)], TABLE / 4).sum(), UNIT * 2),
        (lambda x: x.at[2].get(mode="clip") + jnp.interp(x[0], TABLE, TABLE), UNIT),
    ],
)
def test_an_index_that_is_masked_or_clamped_on_purpose_is_accepted(fun, bounds):
    assert not widened(fun, bounds)


def test_slices_of_64_bit_data_that_live_briefly_are_told_apart():
    table = np.arange(40.0).reshape(20, 2)

    def fun(x):
        return (jnp.stack([x - table[row] for row in range(20)]) ** 2).sum()

    result = jg.minimize(fun, [(0, 40)] * 2)
    np.testing.assert_allclose(result.x, table.mean(0), atol=0.01)  # All that float32 resolves.
