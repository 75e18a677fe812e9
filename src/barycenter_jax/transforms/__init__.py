"""The optax face: a whole optimizer, and a stand-in for the gradient."""
