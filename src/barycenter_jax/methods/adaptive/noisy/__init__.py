"""The search under noise: the barycenter of a fitted quadratic, and its schedule."""
