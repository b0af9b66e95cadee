"""Other columns in a forecast: their roles, and the windows that teach their effects."""
