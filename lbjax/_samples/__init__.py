"""The `Sample` that every design ends as, and the sums and summaries that can be taken of it."""
