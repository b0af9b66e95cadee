"""The names that a release's user docs show keep working."""

import inspect
import pkgutil

import pytest

from wavets.cells import CELLS
from wavets.config import config_names

NAMES = {
    "wavets": "DataWarning Model WavetsError cache_compilations cross_validate fit get_config "
    "isdwt join_static load pretrained read_table sdwt",
    "wavets.Model": "answer by_frequency load read replaced save suited_to",
    "wavets.Forecaster": "anomalies anomaly_scores apply backtest components embed forecast impute "
    "influence influence_by_level influence_matrix influential_motifs predict_next sample stream "
    "totals with_roles with_season",
    "wavets.Classifier": "contributions embed influence predict predict_proba recalibrate stream",
    "wavets.StepClassifier": "change_points",
    "wavets.ChangeDetector": "change_points predict",
    "wavets.Regressor": "predict",
    "wavets.Imputer": "impute",
    "wavets.Stream": "forget push regimes save update",
    "wavets.cells": "Cell Clockwork FlaxCell GRU HMLSTM LSTM MultiWRNN Restarted STLSTM Step TLSTM "
    "Trace WRNN Window base.gate_kernel register scan",
    "wavets.config": "default_config get_config",
    "wavets.datasets": "load motifs.generate_data simulator switching.generate",
    "wavets.datasets.warps": "add_noise compress elongate functional_scale functional_warp "
    "invert_distortion invert_scale power_distortion sine_distortion",
    "wavets.errors": "require_choice",
    "wavets.evaluation": "arima.Arima baselines.LeastSquares baselines.Naive "
    "baselines.SeasonalNaive smoothing.Smoothing",
    "wavets.plots": "plot_forecast plot_influence plot_influence_by_level plot_influence_map "
    "plot_sdwt plot_segments",
    "wavets.sklearn": "WaveletClassifier WaveletRegressor",
    "wavets.wavelets": "coefficient_vectors sdwt_init sdwt_step support",
}
# The arguments that may be given by position.
ORDERS = {
    "fit": "config frame",
    "Forecaster.forecast": "self frame horizon level future",
    "Forecaster.backtest": "self frame horizon start level stride",
    "Forecaster.sample": "self frame horizon paths seed future",
    "Forecaster.totals": "self frame horizon level by future",
    "Forecaster.apply": "self params values horizon",
    "Forecaster.predict_next": "self x frame future",
    "Forecaster.stream": "self horizon level resume",
    "Stream.push": "self values time id",
}


@pytest.mark.parametrize("home", NAMES)
def test_documented_names_are_there(home):
    for name in NAMES[home].split():
        assert pkgutil.resolve_name(f"{home}.{name}") is not None


def test_positional_arguments_keep_their_order():
    for name, order in ORDERS.items():
        own = list(inspect.signature(pkgutil.resolve_name(f"wavets.{name}")).parameters)
        assert own[: len(order.split())] == order.split(), name


def test_documented_cells_and_configs_are_there():
    cells = {"wrnn", "wrnn_multi", "lstm", "gru", "tlstm", "stlstm", "clockwork", "hmlstm"}
    assert set(CELLS) >= cells
    configs = "atrial_fibrillation changepoint early_warning ett halving household icu_mortality"
    configs += " impute m4_hourly pretrain_forecast pretrain_segment shapes sparse_forecast sweep"
    assert set(config_names()) >= cells | set(configs.split())
