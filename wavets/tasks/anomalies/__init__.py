"""Anomalies with no labels. Any model that forecasts can find them, so this is no task itself."""
