"""From each way of collecting data to a checked `Sample`."""
