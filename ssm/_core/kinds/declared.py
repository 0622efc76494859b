"""A model's list of numbers and matrices, as the flat parameters that estimation works on."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeAlias

from ssm._core.errors import InputError
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import StationaryVAR, with_shocks
from ssm._core.parameters import MatrixJoint, Parameter, Params

Declaration: TypeAlias = Parameter | ParameterMatrix | StationaryVAR


class Declared:
    """`parameters`, `joints` and `matrices` are for the fields of a `Blueprint` that have those names."""

    def __init__(self, items: Iterable[Declaration]) -> None:
        items = tuple(items)
        matrices = [item for item in items if isinstance(item, ParameterMatrix)]
        items = tuple(with_shocks(item, matrices) if isinstance(item, StationaryVAR) else item for item in items)
        self.parameters = tuple(
            each for item in items for each in ((item,) if isinstance(item, Parameter) else item.parameters)
        )
        self._blocks = [item for item in items if isinstance(item, StationaryVAR)]
        self.matrices = tuple(
            matrix
            for item in items
            if not isinstance(item, Parameter)
            for matrix in (item.lags if isinstance(item, StationaryVAR) else (item,))
        )
        # The bounds of a single number are all of its constraint. Covariances come first: they give others their units.
        joints = [item for item in items if isinstance(item, MatrixJoint) and item.names and not _single(item)]
        self.joints: tuple[MatrixJoint, ...] = tuple(sorted(joints, key=lambda joint: joint in self._blocks))
        names = Counter(item.name for group in (self.parameters, self.matrices, self._blocks) for item in group)
        if repeated := [name for name, times in names.items() if times > 1]:
            raise InputError(f"parameters has the names {repeated} more than once; expected each name once")
        for block in self._blocks:
            if block.shocks is not None and block.shocks not in self.matrices:
                raise InputError(f"the shocks of {block.name} are {block.shocks!r}; expected it among the parameters")

    def with_arrays(self, params: Params) -> dict[str, Any]:
        """What a user's `build` gets: every parameter, and every matrix."""
        arrays = {matrix.name: matrix.array(params) for matrix in self.matrices}
        return {**params, **arrays, **{block.name: block.companion(params) for block in self._blocks}}


def _single(item: Any) -> bool:
    return bool(item.size == 1 and getattr(item, "order", 1) == 1)
