"""The sparsity of a model's Jacobian: which entries of the system each parameter moves."""

from typing import NamedTuple

import numpy as np

from ssm_kernels.compile import Flags, Floats, Ints


class Group(NamedTuple):
    """Steps that move no entry in common, so that one build gives the differences along them all."""

    rows: list[int]
    places: Ints  # The entries that they move, in order,
    owners: Ints  # and the row that moves each.

    def owners_of(self, places: Ints) -> Ints | None:
        """None if some of the entries are not the group's."""
        found = self.places.searchsorted(places)
        if len(found) and (found[-1] == len(self.places) or (self.places[found] != places).any()):
            return None
        return self.owners[found]


class Pattern:
    """The entries that each of some steps moves, and the steps in groups (Curtis, Powell and Reid 1974).

    implied : the parts of the start that are left out of the entries, as in `Changes`.
    """

    def __init__(self, steps: Floats, moved: list[Ints], implied: frozenset[str]) -> None:
        from scipy.sparse import csr_array

        self._axes, self.moved, self.implied = steps != 0, moved, implied
        places, starts = np.concatenate(moved), np.cumsum([0, *map(len, moved)])
        shape = len(moved), places.max(initial=0) + 1
        incidence = csr_array((np.ones(len(places), bool), places, starts), shape=shape)
        self.overlap: Flags = (incidence @ incidence.T).toarray()
        members: list[list[int]] = []
        for row, overlap in enumerate(self.overlap.tolist()):
            for rows in members:
                if not any(overlap[other] for other in rows):
                    rows.append(row)
                    break
            else:
                members.append([row])
        self.groups = [self._group(rows) for rows in members]

    def _group(self, rows: list[int]) -> Group:
        places = np.concatenate([self.moved[row] for row in rows])
        owners, order = np.repeat(rows, [len(self.moved[row]) for row in rows]), places.argsort()
        return Group(rows, places[order], owners[order])

    def is_for(self, steps: Floats) -> bool:
        return np.array_equal(steps != 0, self._axes)
