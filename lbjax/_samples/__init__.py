"""The `Sample` that every design ends as, and what can be read from it."""
