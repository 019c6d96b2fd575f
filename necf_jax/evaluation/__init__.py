"""The correlation matrix, its metrics and the report."""
