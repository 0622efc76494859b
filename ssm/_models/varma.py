"""Vector autoregressions, with or without a moving average."""

from collections.abc import Sequence

from ssm._api.model import Model
from ssm._core.buffers import require_memory
from ssm._core.checks import choice, count
from ssm._core.commands import MEAN, Command
from ssm._core.errors import InputError
from ssm._core.types import Values
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.likelihood.em.method import EM
from ssm._models.arima import ORDER
from ssm._models.many_series import labels_in
from ssm._models.varma_fitting import VARMABlueprint, VARMAKalman
from ssm._models.varma_layout import Layout


class VARMA(Model):
    """y_t = mean + beta x_t + w_t, for several series, where

        w_t = ar_1 w_t-1 + ... + ar_p w_t-p + e_t + ma_1 e_t-1 + ... + ma_q e_t-q

    and Var(e_t) = `cov`. The likelihood is exact, from a stationary start. Estimates are stationary and invertible.
    A row of each matrix is the equation of one series: `ar_1[a,b]` is the effect on a of b's last value.

    order : (p, q).
    mean : whether the series have means to estimate.
    regression : "errors" is the regression above, with VARMA errors. With "equation", beta x_t is instead a term
        in the equation of w_t, so that its effect builds up through the lags. Before the data, x is at its first value.
    """

    fit_methods = (VARMAKalman, EM)
    commands = (
        Command(
            "varma",
            "vector ARMA of several columns, with --order",
            lambda flags: VARMA(flags.order, mean=bool(flags.mean)),
            (ORDER, MEAN),
            all_columns=True,
        ),
    )

    def __init__(self, order: tuple[int, int] = (1, 0), mean: bool = False, *, regression: str = "errors") -> None:
        if not isinstance(order, tuple | list) or len(order) != 2:
            raise InputError(f"order is {order!r}; expected (p, q)")
        self._order = count("order[0]", order[0], least=0), count("order[1]", order[1], least=0)
        self._mean, self._regression = bool(mean), choice("regression", regression, ("errors", "equation"))

    def saved_arguments(self) -> dict[str, object]:
        return {"order": self._order, "mean": self._mean, "regression": self._regression}

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.saved_arguments().items() if value and value != "errors"}
        return f"VARMA({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def _series_in(self, params: Values) -> Sequence[str] | None:
        return labels_in(params, "cov", square=True)

    def blueprint(self, inputs: Inputs) -> Blueprint:
        require_memory(200 * inputs.series**2 * (sum(self._order) + 1) ** 2, f"{self!r} of {inputs.series} series")
        layout = Layout(*self._order, self._mean, self._regression == "equation", inputs)
        declared = layout.declared
        return VARMABlueprint(
            declared.parameters,
            layout.build,
            layout.starts,
            joints=declared.joints,
            matrices=declared.matrices,
            components={f"varma[{label}]": Part((i,)) for i, label in enumerate(layout.labels)},
            layout=layout,
        )
