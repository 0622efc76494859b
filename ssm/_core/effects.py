"""`Effects`: how regressors enter the observation equation."""

from typing import NamedTuple

import numpy as np

from ssm._core.matrices import Matrices
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.rows import Sparse


def observation_rows(system: Matrices) -> Floats:
    """Z_t, flattened, and d_t side by side. Shape (1 or n, p m + p)."""
    n, (p, m) = max(len(system.Z), len(system.d)), system.Z.shape[1:]
    rows = np.empty((n, p * m + p))
    rows[:, : p * m], rows[:, p * m :] = system.Z.reshape(-1, p * m), system.d
    return rows


def every_entry(dense: Floats) -> Sparse:
    """A contiguous stack as a `Sparse` that leaves out no zero. They share memory, so it follows what is written."""
    n, rows, columns = dense.shape
    places = np.arange(rows * columns + 1, dtype=np.uint32)
    return Sparse(places[::columns].copy(), places[:-1] % columns, dense.reshape(n, rows * columns))


class Effects(NamedTuple):
    """With k regressors x_t, the `observation_rows` of a system are base_t + x_t slopes."""

    base: Floats  # (n, p m + p)
    slopes: Floats  # (k, p m + p)

    def write(self, t: int, x: list[float], out: Floats) -> None:
        """The row of time t."""
        if x:
            np.dot(x, self.slopes, out)
            out += self.base[t]
        else:
            out[:] = self.base[t]
