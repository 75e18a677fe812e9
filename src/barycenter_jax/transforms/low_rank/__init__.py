"""Low-rank curiosity: the whole population shares each product with a weight matrix.

A test point adds sigma * outer(a, b) to a matrix W. Since x (W + outer(a, b)) is
x W + (x a) b, that sum is never formed (Sarkar and others, 2025). The loss is not rewritten
for it: its traced program is run on `Factored` arrays.
"""
