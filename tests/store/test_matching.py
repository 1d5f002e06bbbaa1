import jax
import numpy as np
import pytest

from jaxglobal.store.matching import match


@pytest.mark.parametrize("count", [20, 300], ids=["pairs", "sorted"])
def test_each_copy_of_a_row_gets_the_next_equal_entry(count):
    random, jitted = np.random.default_rng(0), jax.jit(match)
    for levels in 2, 4, 12:
        table, rows = (random.integers(levels, size=(n, 2)).astype("f4") for n in (200, count))
        in_use, valid = random.random(200) < 0.7, random.random(count) < 0.8
        rows[0], rows[1, 0], table[0] = np.nan, -0.0, np.nan
        slots, paired, present = map(np.asarray, jitted(table, in_use, rows, valid))
        free = in_use.copy()
        for place, row in enumerate(rows):
            equal = (table == row).all(1) & valid[place]
            assert (present[place], paired[place]) == ((equal & in_use).any(), (equal & free).any())
            if paired[place]:
                assert slots[place] == np.argmax(equal & free)
                free[slots[place]] = False
