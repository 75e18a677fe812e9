"""The trust region phase, for dear objectives: a quadratic model proposes the test points."""
