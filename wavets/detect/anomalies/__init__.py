"""Anomalies with no labels. Any model that forecasts can find them."""
