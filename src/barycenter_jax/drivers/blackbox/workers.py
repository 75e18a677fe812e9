"""The loop for workers: as soon as one returns, it is told, and gets a new point."""

import concurrent.futures as futures
import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from barycenter_jax.drivers.blackbox import loop
from barycenter_jax.drivers.blackbox.evaluator import Answer, Call, Evaluator, finished
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

Running = dict[futures.Future, Call]


@contextlib.contextmanager
def own_pool(workers: int) -> Iterator[Any]:
    """Processes that take lambdas and closures, and that do not outlive the search."""
    import loky

    settings = {"JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64))}  # type: ignore[attr-defined]
    pool = loky.ProcessPoolExecutor(workers, env=settings)
    try:
        pool.submit(int)  # They start up while the method compiles.
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def run(session: Session, evaluator: Evaluator) -> Result:
    running: Running = {}
    stopped = False
    try:
        session.catch_up()
        while session.seconds_left:
            while not stopped and (call := _next_call(session, running)):
                running[evaluator.submit(call)] = call
            if not running:
                break
            future = next(finished(running, session.seconds_left), None)
            if future is not None:
                session.take(running[future], evaluator.answer_of(future))
                del running[future]
                stopped = stopped or session.is_stopped()
    except BaseException as error:
        evaluator.salvage(
            running,
            session.take,
            session.seconds_left if isinstance(error, Exception) else 0,
        )
        raise
    evaluator.salvage(running, session.take, 0)
    session.tell()
    return (
        session.result(Status.STOPPED) if stopped else loop.finish(session, evaluator)
    )


def _next_call(session: Session, running: Running) -> Call | None:
    """The call for an idle worker, if there is one and the search has use for it."""
    calls, memory = running.values(), session.memory
    while len(calls) < min(session.options.workers or 0, session.room()):
        if memory is not None and len(memory.outcomes) + len(calls) >= memory.size:
            break
        taken = {id(call.slot) for call in calls}
        asked = next(
            (x for x in session.progress.awaited or () if id(x) not in taken), None
        )
        if asked is None:
            session.progress = session.progress.ahead()
        elif (x := session.vetted(asked, calls)) is not None:
            return session.call(asked, x, session.nfev + len(calls))
        elif memory is not None and (outcome := memory.recall(asked)):
            session.take(
                Call(asked, asked, None, {}), Answer(outcome, None), paid=False
            )
        else:  # Another worker has that very point.
            session.progress = session.progress.without(asked)
    return None
