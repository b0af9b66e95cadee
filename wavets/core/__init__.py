"""The batch and the saved format."""
