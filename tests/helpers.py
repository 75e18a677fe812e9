"""What several test modules share."""

from scipy.optimize import rosen


class Counted:
    def __init__(self, fail_at=None, error=None):
        self.seen, self.fail_at, self.error = [], fail_at, error or KeyboardInterrupt()

    def __call__(self, x, *_):
        if len(self.seen) == self.fail_at:
            raise self.error
        self.seen.append(x.copy())
        return rosen(x)


class Interrupted:
    """A function that Ctrl-C stops once at each of those counts of evaluations."""

    def __init__(self, *stops):
        self.seen, self.stops = [], list(stops)

    def __call__(self, x):
        if len(self.seen) in self.stops:
            raise KeyboardInterrupt(self.stops.pop(0))
        self.seen.append(x.copy())
        return rosen(x)
