"""The names of the phases."""

import enum


class Stage(enum.IntEnum):
    """The phases. Files keep these numbers."""

    SCALE = 0
    TRUST = 1
    LOCAL = 2
    SWEEP = 3
    SWAPS = 4
    POPULATION = 5
    RESTART = 6  # not a phase: the run is over
    SCOUT = 7
    MODEL = 8
    RESIDUALS = 9
    POLL = 10
    CUTS = 11
    PAIRS = 12

    @property
    def prefix(self) -> str:
        """What the names of its phase's arrays begin with, in files."""
        return {Stage.LOCAL: "descent", Stage.POPULATION: ""}.get(
            self, self.name.lower()
        )
