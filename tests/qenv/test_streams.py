import numba
import numpy as np
import pytest
from scipy import stats

from qenv.kernel.streams import draw_exponential, draw_word


@numba.njit
def exponentials(stream, count):
    values = np.empty(count)
    for index in range(count):
        stream, values[index] = draw_exponential(stream)
    return values


def test_words_match_the_published_splitmix64_sequence():
    first_word = numba.njit(lambda stream: draw_word(stream)[1])
    assert first_word(np.uint64(1234567)) == 6457827717110365317


def test_the_ziggurat_draws_the_exponential_law_into_its_tail():
    values = exponentials(np.uint64(1), 4_000_000)
    edges = np.append(np.linspace(0, 11, 221), np.inf)
    expected = len(values) * np.diff(stats.expon.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 0.01
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == pytest.approx(0, abs=0.002)
