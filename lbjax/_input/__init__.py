"""What users pass in: the keywords of a design, and the checks on its columns."""
