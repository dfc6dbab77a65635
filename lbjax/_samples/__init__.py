"""From each way of collecting data to values, their masses, and how the masses vary."""
