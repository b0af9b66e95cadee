"""Other columns in a forecast: a regression whose errors the pretrained network forecasts."""
