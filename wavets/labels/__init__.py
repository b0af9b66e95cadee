"""Predict a label column: a class or a number for each series, or a class for each step."""
