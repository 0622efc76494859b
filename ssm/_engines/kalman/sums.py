"""Weighted sums of the states, in the form in which the kernels find their covariances."""

from collections.abc import Sequence

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.matrices import Matrices, tidy
from ssm._core.on_demand import Sum
from ssm._engines.kalman.undetermined import Loadings
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.rows import Sparse
from ssm_kernels.gaussian.sums import Pairs, load_sums, sum_covariances


def signal_sum(system: Matrices) -> Sum:
    return Sum(np.arange(system.Z.shape[2]), system.Z)


class Wanted:
    """The variances of some states, and the covariance matrix of each of some `Sum`s, as the columns of one table."""

    def __init__(self, states: Ints, sums: Sequence[Sum]) -> None:
        self.states, self.places = states, []
        columns, values = [np.array([j]) for j in states], [np.ones((1, len(states)))]
        self.rows = count = len(states) + sum(item.weights.shape[1] for item in sums)
        left, right = [np.arange(count)], [np.arange(count)]
        for item in sums:
            first, size = len(columns), item.weights.shape[1]
            for weights in item.weights.transpose(1, 0, 2):
                used = np.flatnonzero(weights.any(axis=0))
                columns.append(item.states[used])
                values.append(weights[:, used])
            i, j = np.tril_indices(size, -1)
            place = np.diag(first + np.arange(size))
            place[i, j] = place[j, i] = count + np.arange(len(i))
            left.append(first + i)
            right.append(first + j)
            self.places.append(place)
            count += len(i)
        times = max(map(len, values))
        start = np.cumsum([0, *map(len, columns)]).astype(np.uint32)
        value = np.concatenate([np.broadcast_to(each, (times, each.shape[1])) for each in values], axis=1)
        W = Sparse(start, np.concatenate([start[:0], *columns]).astype(np.uint32), np.ascontiguousarray(value))
        self.pairs, self.count = Pairs(W, np.concatenate(left), np.concatenate(right)), count

    def times(self, first: int, X: Floats) -> Floats:
        """W_t X_t, for X (b, m, padded) from time `first` on."""
        out = aligned(len(X), self.rows, X.shape[2])
        load_sums(first, self.pairs.W, X, out)
        return out

    def entries(self, first: int, V: Floats) -> Floats:
        """The wanted entries (b, count) of W_t V_t W_t', for V (b, M, M) from time `first` on."""
        return self.entries_and_rows(first, V)[0]

    def entries_and_rows(self, first: int, V: Floats) -> tuple[Floats, Floats]:
        """`entries`, and W_t V_t."""
        out, G = np.empty((len(V), self.count)), aligned(len(V), self.rows, V.shape[2])
        sum_covariances(first, self.pairs, V, G, out)
        return out, G

    def products(self, A: Floats, B: Floats) -> Floats:
        """The wanted entries (b, count) of A B', for A and B of shape (b, rows, .)."""
        left, right = self.pairs.left[self.rows :], self.pairs.right[self.rows :]
        variances: Floats = np.vecdot(A, B)
        return np.hstack([variances, np.vecdot(A[:, left], B[:, right])]) if len(left) else variances

    def covariances(self, table: Floats) -> list[Floats]:
        """That of each sum, (n, j, j), from the table (n, count)."""
        return [tidy(table.take(place, axis=1)) for place in self.places]


def hidden_by_gaps(system: Matrices, directions: Floats, first: int, stop: int) -> tuple[Flags, Floats]:
    """Which states depend on the undetermined `directions`, (n, m), and the signal's loadings on them, (n, p, u)."""
    (p, m), u = system.Z.shape[1:], directions.shape[1]
    states, signal = np.zeros((stop - first, m), bool), np.empty((stop - first, p, u))
    for j in range(u):  # One by one, as the states' loadings on all of them would be n x m x u.
        loadings = Loadings.of(system, directions[:, j : j + 1], first, stop)
        states |= loadings.state[:, :, 0] != 0
        signal[:, :, j] = loadings.signal[:, :, 0]
    return states, signal


def single(item: Sum, variances: Floats) -> Floats:
    """The variance of a multiple of one state, from that state's own."""
    weight = item.weights[:, 0, 0]
    return np.multiply(weight**2, variances, out=np.zeros(len(variances)), where=weight != 0)


def unbounded(item: Sum, variance: Floats, infinite: Flags) -> Floats:
    """The variance of one sum, made inf where a state with a weight in it is `infinite`, (n, m)."""
    return np.where((infinite[:, item.states] & (item.weights[:, 0] != 0)).any(axis=1), np.inf, variance)
