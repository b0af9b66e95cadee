"""What users hold: a model, and how it is fitted, saved and loaded."""
