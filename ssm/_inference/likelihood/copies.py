"""The entries of a system that are copies of a matrix of parameters, and so need no `build` to be differenced.

Each coordinate of a covariance matrix or a VAR moves many of its entries, so no two of them could share a build.
"""

import numpy as np

from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats, Ints


class Copies:
    """Of the matrices that reach the system in no other way, as found at a point x where no two values are alike.

    entries : those of the system at x.  moved : the places that each of the `steps` moves.
    rows : the steps along those matrices' coordinates.  places : the entries that are copies.
    """

    def __init__(self, space: Space, x: Floats, entries: Floats, steps: Floats, moved: list[Ints]) -> None:
        self._space, params = space, space.params(x)
        self.rows: list[int] = []
        self._names: list[str] = []
        places: list[int] = []
        for matrix in space.matrices:
            inside = np.isin(space.names, matrix.names)
            rows = np.flatnonzero(steps[:, inside].any(axis=1)).tolist()
            if not rows or steps[rows][:, ~inside].any():
                continue
            own = np.unique(np.concatenate([moved[row] for row in rows]))
            by_value = {params[name]: name for name in matrix.names}
            if len(by_value) == len(matrix.names) and by_value.keys() >= set(entries[own].tolist()):
                self.rows += rows
                places += own.tolist()
                self._names += [by_value[value] for value in entries[own].tolist()]
        self.places: Ints = np.array(places, np.int64)

    def changes(self, x: Floats, entries: Floats, points: Floats) -> Floats:
        """In the copies, from x to each of the points. Raises ArithmeticError if at x they are no longer copies."""
        if not self._names:
            return np.zeros((len(points), 0))
        table = self._space.table(np.concatenate([x[None], points]), self._names)
        if not np.allclose(table[0], entries[self.places], rtol=1e-9, atol=1e-12 * np.abs(table[0]).max()):
            raise ArithmeticError("the model has taken another branch since the survey")
        return np.asarray(table[1:] - table[0])
