"""Forecast the next values of one or more signals."""
