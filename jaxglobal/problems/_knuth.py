"""The lagged Fibonacci generator that defines the GKLS instances.

Knuth, "The Art of Computer Programming", vol. 2, 3rd edition (1997), section 3.6:
X[n] = X[n - 100] + X[n - 37] modulo 2**52. Later printings seed it differently.
"""

from collections.abc import Iterator

import numpy as np

BLOCK = 1009
_MODULUS = 2**52


def random_blocks(seed: int, size: int = BLOCK) -> Iterator[np.ndarray]:
    """Yield consecutive blocks of uniform numbers in [0, 1)."""
    state = _initial_state(seed)
    while True:
        terms = np.concatenate([state, np.empty(size, np.uint64)])
        # No term depends on the 36 before it, so 37 can be computed at once.
        for start in range(100, len(terms), 37):
            stop = min(start + 37, len(terms))
            terms[start:stop] = terms[start - 100 : stop - 100] + terms[start - 37 : stop - 37]
        state = terms[size:]
        # The modulus divides 2**64, so sums may wrap around until they are returned.
        yield (terms[:size] % _MODULUS) / _MODULUS


def _initial_state(seed: int) -> np.ndarray:
    """Raise a polynomial to a power set by the seed, which keeps the streams far apart."""
    terms = np.zeros(199, np.uint64)
    terms[:100] = [((seed + 2) << (j + 1)) % (_MODULUS - 2) for j in range(100)]
    terms[1] += 1
    for digit in range(seed.bit_length() + 69):
        terms[2::2] = terms[1:100].copy()
        terms[1:136:2] = terms[198:63:-2] & ~np.uint64(1)
        # The upper run changes the lower one, but neither changes itself.
        for start, stop in ((136, 199), (100, 136)):
            odd = terms[start:stop] * (terms[start:stop] & 1)
            terms[start - 63 : stop - 63] += odd
            terms[start - 100 : stop - 100] += odd
        if (seed >> digit) & 1:
            terms[:100] = np.roll(terms[:100], 1)
            terms[37:38] += terms[:1] * (terms[:1] & 1)
    return np.roll(terms[:100], -37)
