"""Predictions as data arrives, in constant time and memory a step."""
