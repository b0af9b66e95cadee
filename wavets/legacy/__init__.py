"""What only the files of older releases need, for inference."""

# Importing it tells `forecast.pretrained.pipeline` how to run a model with these settings.
from wavets.legacy.first_network import FirstSettings
from wavets.legacy.first_pipeline import with_first_weights

__all__ = ["FirstSettings", "with_first_weights"]
