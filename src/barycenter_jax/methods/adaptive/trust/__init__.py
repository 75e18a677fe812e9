"""The trust region phase, for expensive objectives: a quadratic model proposes the test points."""
