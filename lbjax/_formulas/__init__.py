"""The paper's estimators and criteria."""
