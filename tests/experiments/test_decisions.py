"""The utility score of the PhysioNet 2019 Challenge."""

import numpy as np
import pandas as pd
import pytest

from experiments.papers.decisions import best_threshold, gains


def test_gains_follow_the_challenges_curves():
    hours = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 30), "label": 0})
    hours.loc[16:29, "label"] = 1  # sepsis begins at hour 22
    alarm = np.interp(range(26), [9, 10, 16, 25], [-0.05, 0, 1, 0])
    silence = np.interp(range(26), [16, 25], [0, -2])
    np.testing.assert_allclose(gains(hours), [*alarm - silence, *[0] * 4, *[-0.05] * 30])


def test_the_example_of_the_challenges_scoring_code():
    hours = pd.DataFrame({"unique_id": 0, "label": [0, 0, 0, 0, 1, 1]})
    assert gains(hours) @ [0, 0, 1, 1, 1, 1] - 2 / 9 == pytest.approx(3.388888888888889)


def test_best_threshold_takes_tied_risks_together():
    risks, gained = pd.Series([0.9, 0.5, 0.5, 0.1]), pd.Series([1, 2, -3, 0.5])
    assert best_threshold(risks, gained) == 0.9
