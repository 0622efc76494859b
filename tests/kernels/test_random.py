"""The generator, bit for bit and in distribution. Statistical bounds are 4.5 standard errors."""

import itertools

import mpmath
import numpy as np
import pytest
from numba import njit
from scipy import stats

from ssm._core.buffers import streams
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import fill_normal, next_bits, squared_radius, to_normals

BOUND = 4.5
ALL_ONES = 2**64 - 1


@njit
def fill_bits(stream, out):
    for i in range(0, out.size, 8):
        store(out, i, next_bits(stream))


@njit
def fill(stream, out):
    fill_normal(stream, out)


@njit
def transform(radial, angular):
    out = np.empty((2, radial.size))
    for i in range(0, radial.size, 8):
        first, second = to_normals(squared_radius(load(radial, i)), load(angular, i))
        store(out[0], i, first)
        store(out[1], i, second)
    return out


def normals(stream, size):
    out = np.empty(size)
    fill(stream, out)
    return out


@pytest.fixture(scope="module")
def sample():
    return normals(streams(np.random.default_rng(1), 1)[0], 2**23)


def xoshiro(s):
    def rotate(x, k):
        return (x << k | x >> (64 - k)) & ALL_ONES

    while True:
        yield (rotate((s[0] + s[3]) & ALL_ONES, 23) + s[0]) & ALL_ONES
        s = [s[0] ^ s[1] ^ s[3], s[0] ^ s[1] ^ s[2], (s[0] ^ s[2] ^ s[1] << 17) & ALL_ONES, s[1] ^ s[3]]
        s[3] = rotate(s[3], 45)


def test_every_lane_is_xoshiro256_plus_plus():
    stream = streams(np.random.default_rng(0), 1)[0]
    stream[:, 0] = 1, 2, 3, 4
    expected = [list(itertools.islice(xoshiro(lane.tolist()), 100)) for lane in stream.T]
    bits = np.empty(800, np.uint64)
    fill_bits(stream, bits)
    assert bits.reshape(100, 8).T.tolist() == expected
    assert bits[:32:8].tolist() == [41943041, 58720359, 3588806011781223, 3591011842654386]  # Published.


def test_the_transform_is_box_muller_to_rounding_even_at_the_extreme_bits():
    radial, angular = np.random.default_rng(2).integers(0, 2**64, (2, 2000), np.uint64)
    radial[:4], angular[:4] = [0, 0, ALL_ONES, ALL_ONES], [0, ALL_ONES, 0, ALL_ONES]
    got = transform(radial, angular)
    with mpmath.workdps(40):
        for a, b, pair in zip(radial.tolist(), angular.tolist(), got.T, strict=True):
            u, v = ((mpmath.mpf(bits >> 12) + 0.5) / 2**52 for bits in (a, b))
            point = mpmath.sqrt(-2 * mpmath.log(u)) * mpmath.expjpi((v - 0.5) / 2)
            exact = np.array([float(point.real) * (-1) ** (b & 1), float(point.imag)])
            exact = exact[::-1] if b & 2 else exact
            assert np.all(np.abs(pair - exact) <= 4 * np.spacing(np.abs(exact)))


@pytest.mark.parametrize("power", range(1, 9))
def test_moments(sample, power):
    mean = stats.norm.moment(power)
    error = np.sqrt((stats.norm.moment(2 * power) - mean**2) / sample.size)
    assert abs(np.mean(sample**power) - mean) < BOUND * error


def test_the_whole_distribution(sample):
    counts = np.bincount((stats.norm.cdf(sample) * 1000).astype(int))
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_both_tails_out_to_five_sigma():
    stream, edges = streams(np.random.default_rng(3), 1)[0], np.array([3, 3.5, 4, 4.5, 5])
    far = np.concatenate([x[np.abs(x) > 3] for x in (normals(stream, 2**20) for _ in range(200))])
    expected = 200 * 2**20 * stats.norm.sf(edges)
    for side in far, -far:
        assert np.all(np.abs((side[:, None] > edges).sum(0) - expected) < BOUND * np.sqrt(expected))


@pytest.mark.parametrize("lag", [1, 2, 7, 8, 9, 16, 32])
def test_no_dependence_along_a_stream(sample, lag):
    """Lag 1 is the next lane, lag 8 the other half of a pair, lag 16 the next pair."""
    for x in sample, (sample**2 - 1) / np.sqrt(2):
        assert abs(x[lag:] @ x[:-lag]) < BOUND * np.sqrt(x.size)


def test_streams_are_independent():
    size = 2**16
    x = np.array([normals(stream, size) for stream in streams(np.random.default_rng(4), 64)])
    for values in x, x**2:
        scores = np.corrcoef(values)[np.triu_indices(64, 1)] * np.sqrt(size)
        assert np.abs(scores).max() < BOUND
        assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_the_first_draws_of_fresh_streams_are_already_normal():
    first = np.concatenate([normals(stream, 16) for stream in streams(np.random.default_rng(5), 5000)])
    assert stats.kstest(first, "norm").pvalue > 1e-3
