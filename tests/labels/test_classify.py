import numpy as np
import pandas as pd
import pytest

from tests.support import example, small_config
from wavets import WavetsError
from wavets.api.preparing import prepare


def classes_of(labels, **changes):
    ids = np.arange(len(labels)).repeat(2)
    frame = pd.DataFrame({"unique_id": ids, "x": np.arange(len(ids)), "label": labels[ids]})
    return prepare(
        small_config(task="classify", **changes), frame, tests=False
    ).table.schema.classes


@pytest.mark.parametrize("task, keys", [("classify", []), ("label_steps", ["ds"])])
def test_predict_gives_the_likeliest_class(task, keys):
    frame, model = example(task)
    rows, shares = model.predict(frame.drop(columns="label")), model.predict_proba(frame)
    assert list(rows) == ["unique_id", *keys, "prediction"]
    pd.testing.assert_frame_equal(rows[["unique_id", *keys]], shares[["unique_id", *keys]])
    assert rows["prediction"].tolist() == shares[list(model.schema.classes)].idxmax(axis=1).tolist()


@pytest.mark.parametrize(
    "labels",
    [
        np.random.default_rng(0).normal(size=30),
        np.random.default_rng(0).geometric(0.07, size=500),
        np.arange(300).repeat(2),
    ],
    ids=["fractions", "days of a stay", "too many"],
)
def test_a_quantity_is_refused_with_a_pointer_to_regress(labels):
    with pytest.raises(WavetsError, match="set task to 'regress'"):
        classes_of(labels)


def test_many_numbered_classes_are_still_classes():
    assert len(classes_of(np.arange(60).repeat(2))) == 60
    assert classes_of(np.array([0.5, 1.5]).repeat(9)) == (0.5, 1.5)
    assert len(classes_of(np.arange(30).repeat(2) / 4, data__categorical="label")) == 30
