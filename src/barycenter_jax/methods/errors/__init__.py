"""Error bars, from the curvature of f at the answer. They know nothing of the search."""
