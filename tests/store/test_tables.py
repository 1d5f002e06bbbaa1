import bisect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxglobal.backend.kernel import as_one_kernel
from jaxglobal.base.trees import first_of_each
from jaxglobal.store import nodes, order, outcome, ranking, seen


@pytest.mark.parametrize("one_kernel", [False, True])
@pytest.mark.parametrize(("count", "filled"), [(1, 3000), (7, 3000), (7, 4)])
def test_the_ranking_finds_what_a_sort_finds(count, filled, one_kernel):
    rng = np.random.default_rng(count)
    rows = rng.permutation(9000)[:filled].astype(np.int32)
    scores = rng.integers(-900, 2, filled).astype(np.float32)  # With ties, and both zeros.
    scores[scores == 0] *= rng.choice([-1, 1], np.sum(scores == 0))

    def best(inputs, _):
        return ranking.best(ranking.update(ranking.empty(9000, count), *inputs), count)

    run = (lambda inputs: as_one_kernel(best, inputs)) if one_kernel else lambda i: best(i, None)
    found, places = map(np.asarray, jax.jit(run)((rows, scores)))
    real = min(count, filled)
    np.testing.assert_array_equal(found[:real], np.sort(scores)[::-1][:real])
    assert np.all(found[real:] == -np.inf)
    assert len(set(places[:real])) == real
    table = dict(zip(rows, scores, strict=True))
    assert [table[place] for place in places[:real]] == list(found[:real])


@pytest.mark.parametrize("arrange", [np.sort, lambda keys: keys])
def test_nodes_entered_in_any_order_are_listed_and_found_in_order(arrange):
    bits, rng = 20, np.random.default_rng(0)
    keys = arrange(2 * rng.integers(0, 2**bits, 400) + 1).astype(np.uint32)
    keys = np.append(keys, keys[:5])
    empty = nodes.empty(500, bits, jnp.float32, labels=False, lookup=True)
    enter = jax.jit(nodes.enter, static_argnums=(1, 2))
    table, rows = enter(empty, bits, 2, keys[:, None], keys > 0)
    position, after = np.asarray(table.position)[:, 0], np.asarray(table.after)
    np.testing.assert_array_equal(position[np.asarray(rows)], keys)
    listed, at = [], after[nodes.START]
    while at != nodes.END:
        listed.append(position[at])
        at = after[at]
    assert listed == sorted(set(keys))
    starts = np.asarray(rows)
    gaps = (position[after[starts]] - position[starts]) / 2 ** (bits + 1)
    np.testing.assert_allclose(table.length[starts], np.sqrt(gaps), rtol=1e-5)

    probes = rng.integers(listed[0], listed[-1], 200).astype(np.uint32)
    indexed = sorted(position[2 : int(table.linked)])

    def above(key):
        return order.nearest(table.links, table.position, bits, jnp.int32(0), key, above=True)

    found = position[np.asarray(jax.jit(jax.vmap(above))(probes[:, None]))]
    assert list(found) == [indexed[bisect.bisect_left(indexed, key)] for key in probes]


def test_the_set_reports_each_key_as_new_once():
    rng, table, known = np.random.default_rng(0), seen.empty(200), set()
    add = jax.jit(seen.add)
    for keys in rng.integers(1, 200, (20, 16), dtype=np.uint32):
        table, new = add(table, keys, np.ones(16, bool))
        assert sorted(keys[np.asarray(new)]) == sorted(set(keys) - known)
        known |= set(keys)


@pytest.mark.parametrize("count", [20, 300])
def test_first_of_each_keeps_the_earliest_valid_entry(count):
    rng = np.random.default_rng(count)
    keys, valid = rng.integers(0, count // 3, count), rng.random(count) < 0.7
    expected = [valid[i] and keys[i] not in keys[:i][valid[:i]] for i in range(count)]
    np.testing.assert_array_equal(jax.jit(first_of_each)(keys, valid), expected)


@pytest.mark.parametrize("count", [40, 3000])
def test_ranks_agree_with_a_stable_sort(count):
    rng = np.random.default_rng(count)
    index = rng.integers(0, 3, count, dtype=np.int32)
    value = (rng.integers(-5, 6, count) * rng.choice([-1.0, 1.0], count)).astype(np.float32)
    among = rng.random(count) < 0.8
    found = jax.jit(outcome.ranks)(outcome.Grade(index=index, value=value), among)
    expected = np.argsort(np.lexsort((value[among], -index[among])))
    np.testing.assert_array_equal(np.asarray(found)[among], expected)
