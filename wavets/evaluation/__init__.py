"""Backtests, baselines and metrics."""
