"""The interpreter against XLA, an operation at a time and in random programs."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxglobal.backend.interpreter import bytecode
from jaxglobal.backend.interpreter.bytecode import Block, types_of
from jaxglobal.backend.interpreter.formulas import FROM_LIBM, TYPES
from jaxglobal.backend.interpreter.views import Unsupported
from jaxglobal.backend.translation import Translation

pytestmark = pytest.mark.usefixtures("x64")

FLOATS, INTEGERS = ["f4", "f8"], ["i4", "u4", "i8"]


def link(function, *arrays, fixed=0):
    code = bytecode.translate(jax.make_jaxpr(function)(*arrays), fixed, 0, updates=False)
    given = Block(types_of(arrays[:fixed]), arrays[:fixed])
    return Translation(code, None).linked(given, Block(()))


def check(function, *arrays, ulps=0, fixed=0, expected=None):
    """Twice, since a call must leave nothing behind. The first arrays may be `fixed`."""
    linked = link(function, *arrays, fixed=fixed)
    expected = expected or jax.tree.leaves(jax.jit(function)(*arrays))
    for _ in range(2):
        for number, (ours, theirs) in enumerate(
            zip(linked(*arrays[fixed:]), expected, strict=True)
        ):
            theirs, which = np.asarray(theirs), f"output {number}"
            if ulps and theirs.dtype.kind == "f":
                slack = ulps * np.finfo(theirs.dtype).eps
                np.testing.assert_allclose(ours, theirs, slack, slack, err_msg=which, strict=True)
            else:
                np.testing.assert_array_equal(ours, theirs, which, strict=True)


def awkward(code):
    """More than a kernel takes at once, and not a multiple of that."""
    if code == "b1":
        return np.arange(11) % 3 == 0
    if code[0] == "f":
        numbers = [
            0,
            -0.0,
            0.3,
            -0.75,
            1,
            -1,
            0.5,
            1.5,
            -2.5,
            7,
            3e9,
            -3e19,
            np.inf,
            -np.inf,
            np.nan,
        ]
        return np.array(numbers, code)
    limits = np.iinfo(code)
    small = np.array([0, 1, -1, 2, -7, 5, 31, 32, 33, 63, 64]).astype(code)
    return np.append(small, np.array([limits.min, limits.max], code))


def drawn(*shape, code="f8", seed=0):
    """Small whole numbers, whose sums and products are exact in any order."""
    return np.random.default_rng(seed).integers(-3, 4, shape).astype(code)


def layouts(operation, a, b):
    """All pairs, in lanes and one by one: adjacent, repeated, strided and alone."""
    a, b = jnp.meshgrid(a, b)
    strided = a[::-2, 1::3], b[::-2, 1::3]
    return [operation(*each) for each in [(a, b), (a.T, b), strided, (a[0, 2], b[4, 0])]]


@pytest.mark.parametrize("code", TYPES)
def test_exact_operations_on_awkward_numbers(code):
    binary = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
    unary = [functools.partial(lax.convert_element_type, new_dtype=np.dtype(c)) for c in TYPES]
    if code != "b1":
        binary += [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lambda a, b: lax.clamp(a, b, a + a)]
        unary += [lax.neg, lax.sign, lax.square, jnp.abs]
        unary += [lambda a, c=c: lax.bitcast_convert_type(a, c) for c in ("u4", f"i{code[1]}")]
    if code in FLOATS:
        unary += [lax.floor, lax.ceil, lax.round, jnp.round, lax.is_finite, lax.sqrt]
    else:
        binary += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
        unary += [lax.bitwise_not]
    if code in INTEGERS:
        binary += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    binary += [lambda a, b: jnp.where(a < b, a, b), lambda a, b: lax.select_n(a < b, a)]
    binary += [lambda a, b: (a < b) * a, lambda a, b: b * (a != b)]
    twice = [awkward(code)] * 2  # Or XLA may see a / a, and say 1 even for a = 0.
    check(lambda a, b: [layouts(f, a, b) for f in binary] + [f(a) for f in unary], *twice)


@pytest.mark.parametrize("code", FLOATS)
def test_elementary_functions(code):
    """NumPy and SciPy are the judges where they can be, since XLA is less exact."""
    names = ["exp", *FROM_LIBM[1].split()]
    numbers = np.append(awkward(code), np.linspace(-20, 20, 101)).astype(code)
    with np.errstate(all="ignore"):
        expected = [(getattr(np, n, None) or getattr(special, n))(numbers) for n in names]
    unary = [getattr(lax, name, None) or getattr(jnp, name) for name in names]
    check(lambda a: [f(a) for f in unary], numbers, ulps=4, expected=expected)
    others = [lax.rsqrt, lax.logistic, *(lambda a, n=n: a**n for n in (0, 1, 2, 5, -1, -6))]
    check(lambda a: [f(a) for f in others], numbers, ulps=4)
    check(lambda a: [layouts(f, a, a) for f in (lax.atan2, lax.pow)], awkward(code), ulps=4)
    check(lax.pow, numbers[-9:], np.arange(-4, 5, dtype="i4"), ulps=4)


@pytest.mark.parametrize("code", FLOATS)
def test_the_exponential_is_within_a_unit_of_the_last_place_over_its_whole_range(code):
    numbers = (np.linspace(-1.6, 1.6, 20_001) * np.log(np.finfo(code).max)).astype(code)
    with np.errstate(over="ignore"):
        expected = np.exp(numbers.astype(np.longdouble)).astype(code)
    np.testing.assert_array_max_ulp(link(lax.exp, numbers)(numbers)[0], expected, 1)


def test_the_inverse_error_function():
    tails = 1 - 2.0 ** -np.arange(25.0)
    numbers = np.concatenate([np.linspace(-1, 1, 101), tails, -tails, [2, np.nan]], dtype="f4")
    check(lax.erf_inv, numbers, ulps=4, expected=[special.erfinv(numbers)])


@pytest.mark.parametrize("code", TYPES)
@pytest.mark.parametrize("shape", [(19,), (3, 17), (17, 2), (2, 9, 3, 8), (1, 1), (4, 0)])
def test_reductions(code, shape):
    def reduce(a):
        rank, found = len(shape), []
        reducers = [lax.reduce_max, lax.reduce_min]
        reducers += [lax.reduce_and, lax.reduce_or] * (code not in FLOATS)
        reducers += [lax.reduce_sum] * (code != "b1")
        subsets = [itertools.combinations(range(rank), count) for count in {1, 2, rank}]
        for axes in itertools.chain(*subsets):
            if all(shape[axis] for axis in axes):
                found += [f(each, axes) for f in reducers for each in (a, a[::-1])]
        for axis in range(rank) if a.size else ():
            found += [a.argmax(axis), lax.argmin(a, axis, "i4")]
            if code != "b1":
                found += [a.prod(axis, a.dtype), lax.cumprod(a, axis), lax.cummax(a, axis)]
                found += [lax.cumsum(a, axis, reverse) for reverse in (False, True)]
        return found, a.sum(-1, "i4")

    check(
        reduce,
        drawn(*shape, code="i8").astype(code) if code != "f4" else drawn(*shape, code=code) // 2,
    )


@pytest.mark.parametrize("code", FLOATS)
def test_a_nan_wins_wherever_it_lies(code):
    rows = np.where(np.eye(19) + np.eye(19, k=3), np.nan, drawn(19, 19)).astype(code)
    check(lambda a: [(a.max(n), a.min(n), a.argmax(n), a.argmin(n)) for n in (0, 1)], rows)


@pytest.mark.parametrize("code", ["f4", "f8", "i4"])
@pytest.mark.parametrize(
    "subscripts", ["i,i", "ij,j", "j,ji", "ij,jk", "ji,kj", "i,k", "bij,bjk->bik", "ibjk,kjb->bi"]
)
@pytest.mark.parametrize("columns", [3, 21])
def test_products(code, subscripts, columns):
    lengths = {"b": 2, "i": 9, "j": 17, "k": columns}
    shapes = [[lengths[n] for n in names] for names in subscripts.split("->")[0].split(",")]
    factors = [drawn(*shape, code=code, seed=seed) for seed, shape in enumerate(shapes)]
    check(functools.partial(jnp.einsum, subscripts), *factors)
    check(lambda a, b: [a - a[::-1] * b.sum(), b + b * b, b * b - b], *factors)


@pytest.mark.parametrize("fixed", [0, 1])
@pytest.mark.parametrize("code", ["b1", "i4", "f8"])
def test_changes_of_shape(code, fixed):
    def moves(a):
        zero = jnp.zeros((), code)
        return [
            [a.T, a.T.reshape(6, 20), a.reshape(12, 10).T[::-1, 2:9:3], a[1:3].ravel(), a[:0]],
            [lax.reshape(a, (120,), (2, 0, 1)), a[:, None, 1].squeeze(), jnp.tile(a[0], (2, 3))],
            [jnp.split(a, [1, 1, 4], 2), jnp.unstack(a, axis=1), jnp.stack([a, a[::-1]], 2)],
            [jnp.concatenate([a, a[:, :0], a[::-1, :2]], 1), jnp.diagonal(a[0]), jnp.roll(a, 2, 1)],
            [
                lax.pad(a, zero, [(1, 0, 0), (-1, 2, 1), (2, -3, 2)]),
                jnp.broadcast_to(a, (2, 4, 5, 6)),
            ],
            [lax.broadcasted_iota("i4", (3, 9), 1), jnp.arange(9000.0), jnp.eye(3, dtype=code)],
            [lax.select_n(a.astype("i4") % 3, a, a[::-1], a[:, ::-1]), jax.checkpoint(jnp.flip)(a)],
        ]

    check(moves, drawn(4, 5, 6, code=code), fixed=fixed)


@pytest.mark.parametrize("index", ["i4", "i8"])
@pytest.mark.parametrize("code", ["b1", "f4", "f8"])
def test_reads_and_writes_within_and_beyond_a_table(code, index):
    def access(a, i):
        found, j = [], i[::-1]
        places = [
            i,
            i[1],
            (i, j),
            (..., i),
            (i, slice(1, 4)),
            (slice(None), i[:, None], j[None, :2]),
        ]
        for table, at, mode in itertools.product((a, a.T[::-1]), places, ("clip", "fill")):
            found.append(rows := table.at[at].get(mode=mode))
            found.append(table.at[at].set(~rows if code == "b1" else rows + 9, mode=mode))
        for start in i:
            starts = start, i[0], i[1]
            found.append(lax.dynamic_slice(a, starts, (2, 5, 3), allow_negative_indices=False))
            found.append(lax.dynamic_update_slice(a, a[1:3, :2], starts))
        found.append(jax.vmap(lambda row, at: (row[at], row.at[at].set(row[0])))(a, i[:4]))
        return found

    check(access, drawn(4, 5, 6, code=code), np.array([2, 1, -9, 77, 3], index))


def test_the_differences_of_all_pairs():
    check(lambda a, b: a.T[:, :, None] - b.T[:, None, ::-1], drawn(20, 3), drawn(21, 3, seed=1))


@pytest.mark.parametrize("code", FLOATS)
def test_sorting_and_the_highest(code):
    def order(a, b, x):
        tops = [lax.top_k(x, 7), lax.top_k(x, len(x)), lax.top_k(x.reshape(2, 5, 20), 3)]
        odd = jnp.append(x, jnp.array([0, -0.0, np.nan, -np.nan, 0, np.inf], x.dtype))
        return lax.sort((a, b, x), num_keys=2), jnp.argsort(odd), tops

    scores = np.where(drawn(200, seed=1) > 0, -np.inf, drawn(200)).astype(code)
    check(order, drawn(200, code="i4"), drawn(200, seed=2) > 0, scores)


def test_loops_and_branches():
    def flow(a, n):
        def fibonacci(n):
            step = lambda c: (c[0] + 1, c[2], c[1] + c[2])  # noqa: E731
            return lax.while_loop(lambda c: c[0] < n, step, (0, a[0], a[1]))

        def running(total, row):
            return total[::-1] + row, (total, row.sum())

        return [
            [
                fibonacci(n),
                fibonacci(-n),
                *(jax.vmap(fibonacci)(n - jnp.arange(k)) for k in (1, 7)),
            ],
            [lax.scan(running, a[0], a, reverse=reverse) for reverse in (False, True)],
            [lax.scan(running, a[0], a[:0]), lax.fori_loop(0, n, lambda _, a: a.T + a[1, 2], a)],
            [lax.switch(n + k, [jnp.flip, jnp.negative, lambda a: a], a) for k in range(-6, -1)],
            [lax.cond(flag, lambda: (a, a + 1), lambda: (a.T, a)) for flag in (n > 0, n < 0)],
            [jnp.where(flag, a, a + 1) for flag in (n > 0, n < 0)],
        ]

    check(flow, drawn(30, 30), np.int64(5))


def random_steps(random, depth):
    """A function of three tables, in which they are read, written, swapped and passed on."""

    def step():
        i, j, k = random.integers(3, size=3)
        row, kind = random.integers(9), random.integers(11 if depth else 8)
        inner = [random_steps(random, depth - 1) for _ in range(2 * (kind > 7))]

        def apply(t):
            at = t[k][row, 0] % 9
            if kind == 8:
                return lax.cond(at > 3, *inner, t)
            if kind == 9:
                return lax.fori_loop(0, at % 3, lambda _, t: inner[0](t), t)
            if kind == 10:
                return lax.scan(lambda c, a: (inner[0]([c[0] + a[None], *c[1:]]), 0), t, t[j][:2])[
                    0
                ]
            new = [
                lambda: t[j],
                lambda: t[j].T,
                lambda: t[j][::-1] + t[k],
                lambda: t[j] - t[k][row][None],
                lambda: t[j].at[at].set(t[k][row] + 1),
                lambda: t[j].at[t[k][0] % 11].set(t[j], unique_indices=False),
                lambda: jnp.concatenate([t[j][3:], t[k][:3]]),
                lambda: t[j] @ t[k] + t[j].sum(0, "i4")[:, None],
            ][kind]()
            return [new if place == i else old for place, old in enumerate(t)]

        return apply

    steps = [step() for _ in range(random.integers(1, 5))]
    return lambda tables: functools.reduce(lambda t, apply: apply(t), steps, list(tables))


@pytest.mark.parametrize("seed", range(40))
def test_sharing_memory_changes_no_result_of_a_random_program(seed):
    random = np.random.default_rng(seed)
    parts = [random_steps(random, 2) for _ in range(3)]

    def program(*tables):
        new = functools.reduce(lambda t, part: part(t), parts, tables)
        return tables[seed % 3] + new[0], *new

    state = [random.integers(100, size=(9, 9), dtype="i4") for _ in range(3)]
    code = bytecode.translate(jax.make_jaxpr(program)(*state), 0, 3, updates=True)
    linked = Translation(code, None).linked(Block(()), block := Block(types_of(state), state))
    for _ in range(2):
        output, *state = jax.jit(program)(*state)
        np.testing.assert_array_equal([*linked(), *block.arrays], [output, *state])


@pytest.mark.parametrize(
    ("function", "obstacle"),
    [
        (jnp.fft.fft, "complex|fft"),
        (lambda a: a.astype("f2"), "float16"),
        (lambda a: jnp.sort(a[None]), "sort of a matrix"),
        (lambda a: a.at[jnp.zeros(2, int)].add(1), "scatter-add"),
        (lambda a: (jnp.arange(9000.0)[:, None] * jnp.tile(a, 2000)[None]).max(), "large"),
    ],
)
def test_what_has_no_kernel_is_named(function, obstacle):
    with pytest.raises(Unsupported, match=obstacle):
        check(function, drawn(4))
