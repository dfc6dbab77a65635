"""The public functions of a sample, and the `Fit` that they return."""
