"""The pretrained forecast: how it is learned, how it meets new data, and how a fit builds on it."""
