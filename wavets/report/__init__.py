"""The page that a run or a command writes."""
