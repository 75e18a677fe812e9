"""Local runs: a trust region whose quadratic model proposes the test points."""
