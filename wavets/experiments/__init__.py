"""The papers' tables and figures, each a list of runs and a report of their results."""

PAPERS = ("wrnn", "stlstm", "changepoint", "forecasting")
