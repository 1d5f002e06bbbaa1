"""One problem ends alike however it is run: status, certificate and the count of trials."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg

BOX, BUDGET, X0 = [(0, 1)], 48, np.array([0.9375])
METHODS = {
    "covering": jg.Covering(1.5, 2**-7, constraint_lipschitz=1.0, descents=False),
    "curve": jg.GlobalSearch(density=10),
}


def problem(seed):
    """A centre, a spike at x0, where failures begin, where feasibility ends, and a target."""
    pick = functools.partial(np.random.default_rng(seed).choice)
    choices = [0.3, 0.55, 0.9], [0, 0, 0.5], [2, 2, 2, 0.7, -1], [2, 2, 0.6, -1], [-1, -1, 0.05]
    return np.array([pick(each) for each in choices], np.float32)


PROBLEMS = np.stack([problem(seed) for seed in range(32)])


def fun(x, p):
    xp = jnp if isinstance(x, jax.Array) else np
    value = abs(x[0] - p[0]) + p[1] * (abs(x[0] - X0[0]) < 1e-4)
    return xp.where(x[0] > p[2], xp.nan, value)


def limit(x, p):
    return x[0] - p[3]


def ending(result):
    return result.status, result.certified, result.success, result.nfev, result.nfail


def solve(method, p, **more):
    options = {"max_trials": BUDGET, "batch_size": 1, "x0": X0, "target": p[4], **more}
    options["noise"] = False  # Only some modes would repeat a trial to find out.
    return ending(jg.minimize(fun, BOX, args=(p,), constraints=limit, method=method, **options))


def by_hand(method, p):
    options = {"max_trials": BUDGET, "batch_size": 1, "x0": X0, "target": p[4]}
    search = jg.Search(BOX, method=method, constraints=1, noise=False, **options)
    state = search.init()
    while not search.done(state):
        x, state = search.ask(state)
        x = np.asarray(x)
        state = search.tell(state, x, [fun(x[0], p)], constraints=[limit(x[0], p)])
    return ending(search.result(state))


def resumed(method, p, path):
    solve(method, p, jit=False, checkpoint=path, callback=lambda result: result.nfev >= 5)
    return solve(method, p, jit=False, checkpoint=path)


@functools.cache
def eager(name):
    return np.array([solve(METHODS[name], p) for p in PROBLEMS])


@pytest.mark.parametrize("mode", ["jit", "vmap", "python", "search", "resumed"])
@pytest.mark.parametrize("name", METHODS)
def test_every_mode_ends_as_the_eager_call_does(name, mode, tmp_path):
    one = functools.partial(solve, METHODS[name])
    if mode == "vmap":
        found = np.transpose(jax.vmap(one)(PROBLEMS))
    elif mode == "resumed":
        found = [resumed(METHODS[name], p, tmp_path / str(n)) for n, p in enumerate(PROBLEMS)]
    else:
        run = {
            "jit": jax.jit(one),
            "python": functools.partial(one, jit=False),
            "search": functools.partial(by_hand, METHODS[name]),
        }[mode]
        found = list(map(run, PROBLEMS))
    np.testing.assert_array_equal(found, eager(name))


def test_the_problems_end_in_every_way():
    statuses, certified, success = eager("covering").T[:3]
    ways = "COVERED", "SLOPE_EXCEEDED", "TARGET", "MAX_TRIALS"
    assert {jg.Status[way] for way in ways} <= set(statuses)
    assert set(certified) == set(success) == {0, 1}


def test_a_refuted_constant_gives_no_certificate_under_jit():
    def run():
        spiked = lambda x: jnp.where(abs(x[0] - 0.95) < 1e-4, 0.5, abs(x[0] - 0.9))  # noqa: E731
        method = jg.Covering(1.5, 1e-3, descents=False)
        result = jg.minimize(spiked, BOX, x0=[0.95], method=method, batch_size=1)
        return result.status, result.certified

    assert jax.jit(run)() == (jg.Status.SLOPE_EXCEEDED, False)
