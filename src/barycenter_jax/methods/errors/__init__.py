"""Error bars, from the curvature of f at the answer.

`survey.py` is the phase that measures them. Each of its passes tests the points of
`pattern.py`, and `passes.py` says what follows from their values.
"""
