"""The trust region, for expensive objectives: a quadratic model proposes the test points."""
