"""From points to a task graph to a stored dataset."""
