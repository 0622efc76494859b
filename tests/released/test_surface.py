"""A program written against a release keeps working. Each release's surface is stored here, and never edited."""

import json
from pathlib import Path

import pytest

from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"

# What each `**options` of 0.1.0 took.
SAMPLING = "draws method seed threads quantiles nodes control_variates progress function"
FILTERING = "particles method resampling ess_threshold seed threads quantiles paths smooth progress"
FITTING = "start fixed method draws seed covariance"
KEYWORDS = {
    "smooth": f"{SAMPLING} steps index",
    "filter": FILTERING,
    "components": f"{SAMPLING} steps index {FILTERING}",
    "diagnostics": "lags threshold level",
    "online": "resampling ess_threshold seed threads",
    "update": "exposure trials",
    "fit": FITTING,
    "ssm.Fit: forecast": f"{SAMPLING} exposure trials",
    "forecast": "exposure trials seed",
    "ssm.backtest": FITTING,
    "ssm.fit_panel": FITTING,
    "ssm.replicate": f"{SAMPLING} steps index {FILTERING}",
}


@pytest.fixture(scope="module")
def now():
    return surface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    stored = json.loads(request.param.read_text("utf-8"))
    # The constructor of a private subclass. It took a private type, so no program can have called it.
    if stored["calls"].pop("the result of system.online: begin", None):
        stored["attributes"]["the result of system.online"].remove("begin")
    return stored


def breaks(call, old, new):
    """Why a call that fitted the old signature may not fit the new one."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    keywords = {name for name, kind, _ in new if kind in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")}
    for place, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            taken = KEYWORDS.get(call) or KEYWORDS[call.rpartition(" ")[2]]
            if new[-1][1] != "VAR_KEYWORD" and (lost := set(taken.split()) - keywords):
                yield f"{call} no longer takes {sorted(lost)}"
        elif name not in places:
            yield f"{call} has lost {name}"
        elif kind in POSITIONAL and (places[name][0] != place or places[name][1] not in (kind, POSITIONAL[1])):
            yield f"{call} has moved {name}"
        elif kind == "KEYWORD_ONLY" and name not in keywords:
            yield f"{call} no longer takes {name} by name"
        elif default is not None and places[name][2] != default:
            yield f"{call} has another default for {name}"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and name not in [item[0] for item in old]:
            yield f"{call} now needs {name}"


def test_every_name_and_attribute_is_still_there(released, now):
    assert set(released["names"]) - set(now["names"]) == set()
    lost = {owner: set(names) - set(now["attributes"][owner]) for owner, names in released["attributes"].items()}
    assert {owner: names for owner, names in lost.items() if names} == {}


def test_every_call_still_fits(released, now):
    assert [why for call, old in released["calls"].items() for why in breaks(call, old, now["calls"][call])] == []


def test_every_flag_still_works(released, now):
    for command, flags in released["flags"].items():
        for flag, old in flags.items():
            new = now["flags"][command][flag]
            assert (new["kind"], new["default"]) == (old["kind"], old["default"]), flag
            assert set(old["choices"] or ()) <= set(new["choices"] or old["choices"] or ()), flag


@pytest.mark.parametrize(
    ("new", "why"),
    [
        ([["a", POSITIONAL[1], None]], "lost b"),
        ([["b", POSITIONAL[1], "1"], ["a", POSITIONAL[1], None]], "moved a"),
        ([["a", POSITIONAL[1], None], ["b", "KEYWORD_ONLY", "1"]], "moved b"),
        ([["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "2"]], "another default for b"),
        ([["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"], ["c", "KEYWORD_ONLY", None]], "now needs c"),
    ],
)
def test_a_break_is_noticed(new, why):
    assert why in " ".join(breaks("f", [["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"]], new))
