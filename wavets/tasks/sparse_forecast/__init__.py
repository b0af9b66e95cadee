"""Forecast every signal of a sparse record, from all the others."""

from wavets.tasks.sparse_forecast.task import SparseForecasting

__all__ = ["SparseForecasting"]
