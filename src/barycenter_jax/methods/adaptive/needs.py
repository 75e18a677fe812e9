"""Which phases a problem needs, and in what sizes. Only those are compiled."""

from typing import Any, NamedTuple

from barycenter_jax.methods.phase import FEW_DIMENSIONS, LARGEST_FRAME, Phase
from barycenter_jax.methods.protocol import Context
from barycenter_jax.methods.scale import Scale
from barycenter_jax.problem.domain import Domain

from . import cuts
from .blocks import Blocks, block_rows
from .limited_memory import LimitedMemory
from .local import Local
from .noisy.model import Model
from .noisy.pairs import Pairs
from .poll import Poll
from .population.generations import Generations
from .residuals.phase import LeastSquares
from .scout import Scout
from .stages import Stage
from .swaps import Swaps
from .sweep import AxisSweep
from .trust.phase import Trust

# Under noise, a model of more dimensions takes longer to fit than pairs take to descend.
_MOST_FOR_A_MODEL = 30

Phases = dict[Stage, Phase]


def _present(offers: dict[Stage, Any]) -> Phases:
    return {stage: phase for stage, phase in offers.items() if phase}


class Needs(NamedTuple):
    """A problem, and its caller. A batch runs earlier phases first, so their order matters."""

    d: int
    domain: Domain
    context: Context
    size: int  # the points in one generation
    asked: int  # and in one ask
    may_be_noisy: bool

    @property
    def has_frames(self) -> bool:
        return self.d <= FEW_DIMENSIONS and not self.context.is_step

    @property
    def has_reals(self) -> bool:
        """Whether there are coordinates along which a descent can take differences."""
        fits = self.d <= LARGEST_FRAME or not self.domain.counts.rows
        return fits and not (self.context.is_step or self.domain.is_discrete)

    @property
    def is_plain(self) -> bool:
        """Whether there are neither constraints nor whole variables."""
        return not (self.domain.kinds or self.domain.counts.rows)

    def has_trust(self, surrogate: bool) -> bool:
        is_scalar = self.domain.kinds is None and not self.context.has_residuals
        return surrogate and self.has_frames and is_scalar

    def descents(self, surrogate: bool) -> Phases:
        """The phases that go down to a minimum of an exact f, and the poll that tests it."""
        d, domain, context = self[:3]
        polled = 2 * d if d <= FEW_DIMENSIONS else self.size
        has_polls = not (context.is_step or domain.is_discrete)
        poll = _present(
            {Stage.POLL: has_polls and Poll(domain, polled, self.may_be_noisy)}
        )
        if context.has_residuals:
            descent = LeastSquares(domain, d, context.is_open_ended, self.may_be_noisy)
            return {Stage.RESIDUALS: descent} | poll
        if not self.has_reals:
            return poll
        local: Phase = Local(domain, d, context.is_open_ended)
        if d > FEW_DIMENSIONS and not domain.counts.rows:
            local = self._in_blocks(LimitedMemory(domain, d))
        has_cuts = d <= cuts.MOST_DIMENSIONS and self.is_plain and not context.is_smooth
        offers = {
            Stage.SCALE: self._in_blocks(
                Scale(domain, d, ends_at_noise=self.may_be_noisy)
            ),
            Stage.TRUST: self.has_trust(surrogate) and Trust(domain, self.asked),
            Stage.LOCAL: local,
            Stage.CUTS: has_cuts and cuts.CuttingPlanes(domain, d),
        }
        return _present(offers) | poll

    def restarts(self, runs_once: bool) -> Phases:
        """The phases that look further."""
        # Constraints tie the coordinates together, so one alone can seldom move.
        has_sweeps = self.has_reals and not (self.domain.counts.rows or runs_once)
        has_scouts = (self.has_frames or self.has_reals) and not runs_once
        offers = {
            Stage.SWEEP: has_sweeps and AxisSweep(self.domain, self.d),
            Stage.SWAPS: self.domain.kinds and Swaps(self.domain, self.asked),
            Stage.SCOUT: has_scouts and Scout(self.domain, self.asked),
        }
        return _present(offers)

    def under_noise(self, population: int | None) -> Phases:
        """The phases that look for the least mean, where a population need not."""
        d, domain, context = self[:3]
        if not self.may_be_noisy or context.is_step or domain.counts.rows:
            return {}
        has_pairs = d > _MOST_FOR_A_MODEL and self.is_plain
        has_model = self.has_frames and not (
            domain.kinds and any(domain.kinds.categories)
        )
        offers = {
            Stage.PAIRS: has_pairs and Pairs.of(domain, population),
            Stage.MODEL: has_model and Model(domain, d, self.size, self.asked),
        }
        return _present(offers)

    def populations(self) -> Phases:
        flags = not self.context.is_step, self.may_be_noisy
        return {Stage.POPULATION: Generations(self.domain, self.d, self.size, *flags)}

    def kept(self, phases: Phases, runs_once: bool, is_noisy: bool) -> Phases:
        """Those that the search can reach, if it `is_noisy` for sure, or fits only once."""
        if is_noisy:
            # A caller who tells may tell any points, which pairs cannot learn from.
            open_stage = Stage.MODEL if Stage.MODEL in phases else Stage.POPULATION
            is_paired = Stage.PAIRS in phases and not self.context.asks_and_tells
            stages = {
                Stage.RESIDUALS,
                Stage.PAIRS,
                Stage.PAIRS if is_paired else open_stage,
            }
            return {stage: phase for stage, phase in phases.items() if stage in stages}
        is_simple = runs_once and not (self.may_be_noisy or self.domain.counts.rows)
        if Stage.RESIDUALS in phases and is_simple:
            return {Stage.RESIDUALS: phases[Stage.RESIDUALS]}
        return phases

    def _in_blocks(self, phase: Phase) -> Phase:
        if self.d <= FEW_DIMENSIONS:
            return phase
        rows = self.size if self.context.asks_and_tells else block_rows(self.d)
        return Blocks(phase, rows, 1 + self.domain.counts.rows)
