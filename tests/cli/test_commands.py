"""The command line, as a user drives it."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

import ssm

NILE = "nile --model level --fix var_irregular=15099 --fix var_level=1469.1"


def test_the_main_job(run, tmp_path):
    out, err = run(
        "fit sp500 --model sv-t --column close --transform returns --particles 2e4 --plot v.png --format json"
    )
    result = json.loads(out)
    assert result["params"] == pytest.approx({"mu": -0.205, "phi": 0.98608, "sigma_eta": 0.1728, "nu": 11.47}, rel=0.01)
    assert result["particle_loglik"] == pytest.approx(-3425.045, abs=0.8)
    assert "less the mean" in result["data"]
    assert "particle filter: 100%" in err
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


def test_text_csv_and_json_agree(run):
    text, err = run("fit nile --model level")
    assert err == ""
    assert "-633.465" in text
    table = pd.read_csv(io.StringIO(run("fit nile --model level --format csv")[0]), index_col=0)
    record = json.loads(run("fit nile --model level --format json")[0])
    assert table["estimate"].to_dict() == pytest.approx(record["params"])
    assert record["params"] == pytest.approx({"var_irregular": 15099, "var_level": 1469.1}, rel=2e-4)


def test_smooth_filter_and_forecast(run):
    run(f"smooth {NILE} --output smooth.csv --level 0.9")
    first = pd.read_csv("smooth.csv", index_col="year").loc[1871]
    assert (first["level"], first["level_upper"]) == pytest.approx(
        (1111.66832, 1111.66832 + 1.644854 * 4032.15794**0.5)
    )
    assert json.loads(run(f"filter {NILE} --format json")[0])["table"][-1]["level"] == pytest.approx(798.37029)
    particles = json.loads(run(f"filter {NILE} --format json --particles 100000")[0])
    assert particles["filter_loglik"] == pytest.approx(-633.46456, abs=0.15)
    twisted = json.loads(run(f"filter {NILE} --format json --particles 100 --filter twisted")[0])
    assert twisted["filter_loglik"] == pytest.approx(-633.46456, abs=1e-4)  # Exact, for a Gaussian system.
    guided = json.loads(run(f"fit {NILE} --format json --particles 10000 --filter guided")[0])
    assert abs(guided["particle_loglik"] + 633.46456) < 4 * guided["particle_loglik_se"] < 0.5
    row = json.loads(run(f"forecast {NILE} --steps 2 --format json")[0])["table"][0]
    assert (row["year"], row["flow_std"] ** 2) == pytest.approx((1971, 5501.25794 + 15099))


def test_a_saved_fit_forecasts_the_same(run):
    options = "--steps 3 --format csv"
    direct = run(
        f"forecast airline --model arima --order 0,1,1 --seasonal-order 0,1,1,12 --transform log --save a.ssm {options}"
    )
    assert run(f"forecast --load a.ssm {options} --plot fan.svg")[0] == direct[0]
    assert direct[0].splitlines()[1].startswith("1961-01,6.11")


def test_future_regressors(run, tmp_path):
    command = "forecast seatbelts --model level --column drivers --exog law --steps 2 --format csv"
    assert "--future" in run(command, 1)[1]
    (tmp_path / "next.csv").write_text("month,law\n1985-01,1\n1985-02,0\n")
    rows = pd.read_csv(io.StringIO(run(command + " --future next.csv")[0]))
    assert rows["drivers"][1] - rows["drivers"][0] > 100


@pytest.mark.parametrize(
    "model",
    [
        "airline --model trend --seasonal 12 --harmonics 3 --transform log",
        "nile --model smooth --cycle",
        "nile --model constant --ar 1",
        "nile --model spline",
        "boat_race --model level --family bernoulli --draws 50",
        "seatbelts --model level --column VanKilled --family poisson --draws 50",
        "us_gdp --model clark --transform log --scale 100",
        "gbpusd --model sv --column ret_pct --method qml",
        "treasury_yields --model vasicek --maturities 0.25,0.5,1,5 --scale 0.01",
    ],
)
@pytest.mark.parametrize("command", ["forecast", "smooth", "filter"])
def test_every_command_on_every_kind_of_model(run, command, model):
    out, _ = run(f"{command} {model} --format csv" + " --plot out.png" * ("airline" in model or "boat" in model))
    table = pd.read_csv(io.StringIO(out), index_col=0)
    assert len(table) == (12 if command == "forecast" else len(ssm.datasets.load(model.split()[0])))
    assert np.isfinite(table.iloc[-1]).all()


def test_a_file_of_nothing_but_years_is_not_fitted(run, tmp_path):
    (tmp_path / "years.csv").write_text("year\n" + "\n".join(map(str, range(1871, 1900))))
    assert "looks like times" in run("fit years.csv --model level", 1)[1]


def test_names_stay_text_in_a_spreadsheet(run, tmp_path):
    (tmp_path / "odd.csv").write_text("@t,=1+1,-x\n" + "".join(f"{2000 + t},{t % 5},{t % 3}\n" for t in range(30)))
    for command in "forecast odd.csv --model level --column =1+1", "fit odd.csv --model level --exog=-x":
        cells = [cell for row in csv.reader(io.StringIO(run(command + " --format csv")[0])) for cell in row[:2]]
        assert {"'@t", "'=1+1", "'-x"} & set(cells)
        assert not {"@t", "=1+1", "-x"} & set(cells)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("fit nowhere.csv --model level", "nowhere.csv"),
        ("fit nile", "--model is missing"),
        ("fit nile --model magic", "invalid choice"),
        ("fit sp500 --model sv", "--column"),
        ("fit sp500 --model sv --column close", "--transform returns"),
        ("fit sp500 --model sv --column clothes", "clothes"),
        ("fit gbpusd --model sv --column ret_pct --transform returns", "ret_pct is -0.38241 at 1981-10-02"),
        ("fit nile --model arima", "--order is missing"),
        ("fit nile --model arima --order 1,1", "expected (p, d, q)"),
        ("fit nile --model sv --seasonal 4", "does not go with"),
        ("fit nile --model auto-arima --seasonal 4", "The flags of auto-arima are --period"),
        ("fit nile --model level --family bernoulli", "expected 0 or 1"),
        ("fit nile --model level --fix var=1", "unknown name 'var'"),
        ("fit nile --model level --fix var_level", "NAME=NUMBER"),
        ("fit nile --model level --particles 0", "at least 1"),
        ("filter nile --model level --filter sqmc", "expected --particles N with it"),
        ("fit nile --model level --output nile", "already in use"),
        ("fit nile --model level --plot no/such/folder.png", "folder that exists"),
        ("fit nile --model level --plot picture.doc", ".png"),
        ("forecast nile --model level --steps 1e15", "GB of memory"),
        ("forecast --load nile", "not saved by ssm"),
    ],
)
def test_errors_are_one_line(run, command, message):
    usage = message in ("COMMAND", "invalid choice", "NAME=NUMBER", "at least 1")
    out, err = run(command, 2 if usage else 1)
    assert out == ""
    assert err.startswith("ssm: error: ")
    assert err.count("\n") == 1
    assert message in err


@pytest.mark.parametrize("command", ["fit", "forecast", "smooth", "filter"])
def test_the_examples_in_the_help_run(run, command):
    examples = [line.strip()[4:] for line in run(f"{command} --help")[0].split("examples:\n")[1].splitlines()]
    run("fit airline --model level --save airline.ssm")
    assert len(examples) > 1
    for example in examples:
        for name in ssm.datasets.names():
            example = example.replace(f"{name}.csv", name)
        out, _ = run(example.replace("100000", "100") + " --draws 100")
        assert out or "--output" in example


def test_the_flag_that_a_warning_names_settles_it(run, tmp_path):
    (tmp_path / "y.csv").write_text("Rainfall\n2015\n1.5\n2.5\n0.5\n3.5\n")
    command = "fit y.csv --model constant --format json"
    assert "--header 2" in run(command)[1]
    out, err = run(f"{command} --header 2")
    assert not err
    assert json.loads(out)["params"]["var_irregular"] == pytest.approx(np.var([1.5, 2.5, 0.5, 3.5], ddof=1))


def test_future_regressors_have_a_sheet_and_a_header_of_their_own(run, tmp_path):
    pytest.importorskip("openpyxl")
    x = np.arange(12.0) % 5
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        past = pd.DataFrame({"y": 2 * x + 1e-3 * (-1) ** np.arange(12), "x": x})
        past.to_excel(book, sheet_name="Data", index=False, startrow=2)
        pd.DataFrame({"x": [10.0, 20.0]}).to_excel(book, sheet_name="Next", index=False)
    command = "forecast d.xlsx --sheet Data --header 3 --model constant --column y --exog x --steps 2 --future d.xlsx"
    assert "--future-sheet" in run(command)[1]
    out, err = run(f"{command} --future-sheet Next --format csv")
    assert not err
    assert pd.read_csv(io.StringIO(out)).iloc[:, 1].tolist() == pytest.approx([20, 40], abs=0.01)
