"""Why a search ended."""

import enum


class Status(enum.IntEnum):
    """Why a search ended. Under `jit` and `vmap` it is an array of these integers.

    >>> Status(2).name, Status(2).message
    ('MAX_EVALS', 'The budget is spent. Raise max_evals to search further.')

    Attributes:
      RUNNING: The search can go on. It is seen in a callback, and from `Method.status`.
      TARGET_REACHED: A value at or below the target was found.
      MAX_EVALS: The budget is spent.
      CONVERGED: The search ended by itself, since restarts found nothing better.
      FLAT: Every finite value was the same.
      STOPPED: The callback stopped the search.
      DIVERGED: The steps grew without limit.
      MINUS_INFINITY: `fun` returned -inf.
      NO_FINITE_VALUE: `fun` returned only NaN or +inf.
      INVALID_INPUT: A traced argument is out of range.
      INFEASIBLE: No point met the constraints.
      TIME_LIMIT: The time is up.
    """

    RUNNING = 0
    TARGET_REACHED = 1
    MAX_EVALS = 2
    CONVERGED = 3
    FLAT = 4
    STOPPED = 5
    DIVERGED = 6
    MINUS_INFINITY = 7
    NO_FINITE_VALUE = 8
    INVALID_INPUT = 9
    INFEASIBLE = 10
    TIME_LIMIT = 11

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


def message_at_minimum(status: Status) -> str:
    """The message of a search whose x has converged. A spent budget is then no failure."""
    endings = {
        Status.CONVERGED: "The search ended by itself.",
        Status.MAX_EVALS: "The search looked for lower ones until max_evals was spent.",
        Status.TIME_LIMIT: "The search looked for lower ones until the time was up.",
    }
    if status not in endings:
        return status.message
    return f"x has converged to a minimum. {endings[status]}"


_MESSAGES = {
    Status.RUNNING: "The search can go on.",
    Status.TARGET_REACHED: "A value at or below the target was found.",
    Status.MAX_EVALS: "The budget is spent. Raise max_evals to search further.",
    Status.CONVERGED: (
        "The search ended by itself, since restarts found nothing better. "
        "result.converged says whether x is a minimum."
    ),
    Status.TIME_LIMIT: "The time is up. Raise time_limit to search further.",
    Status.FLAT: (
        "Every finite value was the same, even far from x0. Check that fun depends "
        "on x, or start elsewhere."
    ),
    Status.STOPPED: "The callback stopped the search.",
    Status.DIVERGED: (
        "The steps grew 1e12-fold while the values kept falling. fun may be unbounded "
        "below: give bounds, or start nearer."
    ),
    Status.MINUS_INFINITY: (
        "fun returned -inf at x. Give bounds, or return NaN where it is undefined."
    ),
    Status.NO_FINITE_VALUE: (
        "fun returned only NaN or +inf. Check it at x0, or start where it is defined."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is invalid. x0 must be finite and within the bounds, lower "
        "<= upper, sigma and nu positive, and max_evals at least 1. Call without jit "
        "or vmap to get an error that names it."
    ),
    Status.INFEASIBLE: (
        "No point met the constraints; x is the one that came closest. Check that they "
        "can all hold, raise max_evals, or start nearer."
    ),
}
