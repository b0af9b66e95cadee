"""What all tasks share: their contract, a fitted model, and the driver that runs it."""
