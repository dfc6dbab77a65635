"""Standard errors, intervals and bands, and whether they can be trusted."""
