"""What a run says of a model, task by task."""
