"""The population phase: the barycenter of Gaussian test points, with a tuned curiosity."""
