"""The vector arithmetic against NumPy's."""

import numba
import numpy as np

from maxent_irl.bellman.kernels import numbers
from maxent_irl.bellman.kernels.storage import from_logarithms, to_logarithms


@numba.njit
def exp_and_log(small, large):
    for row in range(len(small)):
        numbers.store(small, row, numbers.exp(numbers.load(small, row)))
        numbers.store(large, row, numbers.log(numbers.load(large, row)))


@numba.njit
def multiply_add(a, b, c):
    for i in range(len(a)):
        numbers.store(a, i, numbers.normalised(numbers.load(a, i) * numbers.load(b, i) + numbers.load(c, i)))


def test_exp_and_log_are_right_to_the_last_digits():
    rng = np.random.default_rng(0)
    small = -(10 ** rng.uniform(-12, np.log10(700), (500, numbers.LANES)))
    large = 1 + 10 ** rng.uniform(-12, 12, small.shape)
    small[0, :3], large[0, 0] = (0, -800, -np.inf), 1
    expected = np.exp(small), np.log(large)
    exp_and_log(small, large)
    np.testing.assert_allclose((small, large), expected, rtol=1e-15, atol=0)


def test_extended_arithmetic_matches_logarithms():
    a, b, c = np.random.default_rng(0).normal(size=(3, 2000)) * np.geomspace(1, 1e6, 2000)
    a[:10], c[5:15] = -np.inf, -np.inf
    result, *others = (from_logarithms(x, extended=True) for x in (a, b, c))
    multiply_add(result, *others)
    np.testing.assert_allclose(to_logarithms(result), np.logaddexp(a + b, c), rtol=1e-12, atol=1e-12)
