"""Forecast the next values of one or more signals."""

from wavets.tasks.forecast.task import Forecasting

__all__ = ["Forecasting"]
