"""Find anomalies and change points, with no labels."""
