"""The network that is pretrained on simulated series, and forecasts any series at once."""
