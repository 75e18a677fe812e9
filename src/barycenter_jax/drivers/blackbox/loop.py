"""The black-box loop: propose, evaluate, record."""

from barycenter_jax.drivers.blackbox import errors
from barycenter_jax.drivers.blackbox.evaluators import Evaluator
from barycenter_jax.drivers.blackbox.proposers import Ahead, InTurn, Listed, Proposer
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.drivers.blackbox.task import Call, Keep
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status


def _loop(session: Session, proposer: Proposer, evaluator: Evaluator) -> bool:
    """Until nothing is left to evaluate, or no time. Returns whether the callback ended it."""
    is_stopped, patience = False, 0.0
    try:
        while session.has_time:
            for call in () if is_stopped else proposer.calls(evaluator.running):
                evaluator.start(call)
            if not evaluator.running:
                break
            evaluator.collect(proposer.keep, session.seconds_left)
            if proposer.has_learned(evaluator.running):
                is_stopped = is_stopped or session.is_stopped()
    except Exception:
        patience = session.settings.seconds_left  # Others' work is still worth having.
        raise
    finally:
        evaluator.salvage(proposer.keep, patience)
    return is_stopped


def run(session: Session, evaluator: Evaluator) -> Result:
    """The search, one evaluation of its estimate, and the error bars."""
    workers = session.settings.workers

    def evaluate(calls: list[Call], keep: Keep) -> None:
        _loop(session, Listed(iter(calls), keep, workers), evaluator)

    is_stopped = _loop(session, (Ahead if workers else InTurn)(session), evaluator)
    session.tell()
    if session.owes_estimate and not is_stopped:
        evaluate(
            [session.call(0, session.learned.estimate, session.nfev)], session.close
        )
    status = Status.STOPPED if is_stopped else None
    if (
        not is_stopped
        and not session.has_time
        and (session.room() or session.owes_estimate)
    ):
        status = Status.TIME_LIMIT
    if session.options.loss is None:
        return session.result(status)
    return session.result(status, errors.measured(session, status, evaluate))
