"""The descent of a sum of squares whose residuals are known."""
