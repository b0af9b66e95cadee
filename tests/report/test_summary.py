"""The first sentence of a run's report."""

from types import SimpleNamespace

import pytest

import wavets
from tests.support import example
from wavets.forecast.scoring import ForecastAssessment
from wavets.labels.scoring import ClassAssessment
from wavets.report.summary import alerts, title, verdict


def errors(**methods):
    scores = {name: {"mse": mse} for name, mse in methods.items()}
    return ForecastAssessment(example("forecast")[1], None, scores, {}, None)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (
            {"model": 1.0, "naive": 3.0, "ets": 2.0},
            "of 1 beats every baseline: ets (2), naive (3).",
        ),
        ({"model": 2.0, "naive": 3.0, "ets": 2.0}, "of 2 ties with ets, and beats naive (3)."),
        (
            {"model": 1013.4, "naive": 5e3, "ets": 1013.1},
            "of 1013.4 loses to ets (1013.1). For accuracy, use the config forecast, which joins "
            "the pretrained forecast, the linear path and a cell.",
        ),
        ({"model": 1.0}, "is 1, with no baseline to hold it against."),
    ],
)
def test_verdict_names_the_score_and_the_outcome(methods, words):
    test = errors(**methods)
    assert verdict(test) == f"The model's mse {words}"
    assert (verdict(test) in alerts(test)) == ("loses" in words)


def test_a_higher_score_may_be_the_better_one(monkeypatch):
    monkeypatch.setattr(ClassAssessment, "__post_init__", lambda _: None)
    scores = {"model": {"auroc": 0.9}, "majority": {"auroc": 0.5}}
    test = ClassAssessment(example("classify")[1], None, scores, *[None] * 5)
    assert verdict(test) == "The model's auroc of 0.9 beats every baseline: majority (0.5)."


@pytest.mark.parametrize(("variant", "kind"), [("additive", "additive"), ("both", "stlstm")])
def test_a_title_names_a_cell_only_if_there_is_one(variant, kind):
    model = example("classify")[1].replaced(config=wavets.get_config(f"icu_mortality:{variant}"))
    assert title(SimpleNamespace(model=model)).startswith(f"{kind}: classify, ")
