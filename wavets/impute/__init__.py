"""Fill the gaps of a record, from its past, its future and its other signals."""
