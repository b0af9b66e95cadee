"""What the tasks with a label column share. It is not a task itself."""
