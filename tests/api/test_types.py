"""What an editor or a type checker knows of the public interface."""

import dataclasses
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import ssm
from tests.released.surface import results

ROOT = Path(__file__).parents[2]

SCRIPT = """
import pandas as pd
import ssm

nile = ssm.datasets.load("nile")["flow"]
fit = ssm.Structural(ssm.Level()).fit(nile, fixed={"var_level": 1469})
state: ssm.Estimate = fit.smooth().state
ahead: ssm.Forecast = fit.forecast(3, index=range(3))
lower, upper = ahead.obs.interval(0.9)
table: pd.DataFrame = fit.model.sample(nile, seed=1).table()
report: ssm.Diagnostics = fit.diagnostics(lags=9)
plain: ssm.Fit = fit
fit.plot().savefig("nile.png")
print(fit.params["var_level"] + fit.system.T[0, 0] + ssm.backtest(fit.model, nile, train=90).rmse)

fit.smooth().stat  # wrong
fit.smooth(drawz=3)  # wrong
fit.filter().filtered.maen  # wrong
fit.forecast(3).obs.intervall(0.9)  # wrong
fit.model.sampel(nile)  # wrong
fit.online().forecast("3")  # wrong
fit.coefficients.to_cvs()  # wrong
ssm.particle_filter(fit.system, nile).logliks  # wrong
ssm.Structual  # wrong
"""


def test_mypy_catches_each_slip_in_a_script_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(line) for line in re.findall(r"script\.py:(\d+): error", output)} == wrong, output


def public_things():
    for module in ssm, ssm.plots, ssm.datasets:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield name, value
            elif isinstance(value, type) and not issubclass(value, BaseException):
                for member, item in inspect.getmembers(value):
                    item = getattr(item, "fget", None) or getattr(item, "func", item)
                    if inspect.isfunction(item) and (member == "__init__" or not member.startswith("_")):
                        yield f"{name}.{member}", item


def is_vague(kind):
    if isinstance(kind, dataclasses.InitVar):
        return is_vague(kind.type)
    united = typing.get_origin(kind) in (typing.Union, type(int | str))
    return kind is typing.Any or (united and typing.Any in typing.get_args(kind))


def test_no_argument_or_result_is_any():
    vague = [
        f"{name}: {argument}"
        for name, function in public_things()
        for argument, kind in function.__annotations__.items()
        if is_vague(kind)
    ]
    assert vague == []


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
def test_every_result_class_is_exported():
    assert {type(result).__name__ for result in results().values()} <= set(ssm.__all__)
