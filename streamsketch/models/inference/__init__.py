"""A fit's standard errors and its goodness."""
