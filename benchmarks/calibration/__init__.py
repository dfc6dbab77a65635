"""Whether 95% intervals cover, over every design and the conditions that real samples have."""
