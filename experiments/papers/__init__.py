"""The papers' tables and figures, each a list of runs and a report of their results."""

# The name that `scripts/reproduce.py --paper` takes, and its module here.
PAPERS = {
    "wrnn": "finkelstein",
    "stlstm": "stec",
    "changepoint": "cai",
    "forecasting": "long_horizons",
    "pretrained": "ten_tasks",
    "sensors": "sensors",
    "covariates": "covariates",
    "segment": "unlabelled",
    "anomalies": "anomalies",
    "shapes": "small_sets",
    "patients": "patients",
    "memory": "memory",
    "causes": "causes",
    "decisions": "decisions",
}
