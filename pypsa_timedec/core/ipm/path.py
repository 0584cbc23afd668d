"""Follow the central path from an infeasible start, adding violated rows on the way.

Each Newton step covers the whole horizon, so a budget, a seasonal storage level or a capacity
affects all snapshots at once.
"""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self, TypeVar

from pypsa_timedec.core.checkpoints import Paced
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Incumbent, Iterate, Result, Start
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.ipm import tuning
from pypsa_timedec.core.ipm.block import TimeBlock
from pypsa_timedec.core.ipm.blocks import Residuals, TimeBlocks
from pypsa_timedec.core.ipm.finishing import padded
from pypsa_timedec.core.ipm.hosts import Hosts, OnThreads
from pypsa_timedec.core.ipm.predictor_corrector import PredictorCorrector
from pypsa_timedec.core.ipm.progress import Progress
from pypsa_timedec.core.ipm.warm_start import Iterates
from pypsa_timedec.core.optimal_face import smallest_on_face
from pypsa_timedec.core.presolve.presolve import Presolve
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.farkas import as_proof
from pypsa_timedec.core.problem.tolerances import Certificate
from pypsa_timedec.core.repair import repair
from pypsa_timedec.core.threads import Threads
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import WorkerLostError
from pypsa_timedec.core.workers.pool import ATTEMPTS

logger = logging.getLogger("pypsa_timedec")
Answer = TypeVar("Answer")

STAGE = "interior"
#: An iterate within this gap is a good start for another method.
NEARLY_OPTIMAL = 1e-2
#: If a larger share of the horizon needs repair, that would take as long as the solve.
MAX_REPAIRED_SHARE = 0.3
#: On a cluster, the iterate is fetched at most once in this time, in case a worker is lost.
BACKUP_SECONDS = 20.0


def solve(problem: Dispatch, start: Start, context: Context, max_work: float) -> Result:
    """Use the binding constraints and the iterates of `start`. Its point is too near the bounds."""
    with CentralPath(start.applied_to(problem), context, max_work, start.iterates) as path:
        with Incumbent(problem, context.tolerances, "interior-point steps", start) as best:
            best.approach += path.follow()
        iterate = None if best.ending.status == "infeasible" else path.best_point()
    iterates = path.iterates
    del path
    if iterate is not None:
        best.offer(iterate, found := problem.certify(iterate))
        if best.is_optimal:
            best.offer_if_optimal(smallest_on_face(problem, iterate, context.settings))
        best.start = Start.at(iterate)
        if not found.gap < NEARLY_OPTIMAL:
            best.start = best.start.without_point()
    best.start = replace(best.start, iterates=iterates)
    best.tidy()
    repair(best, iterate, context, MAX_REPAIRED_SHARE)
    return best.result()


class CentralPath:
    """One run of the method. `best_point` returns the best iterate, however `follow` ends."""

    _blocks: TimeBlocks
    _at: Residuals
    _best: Residuals

    def __init__(
        self, problem: Dispatch, context: Context, max_work: float, given: tuple[Iterate, ...]
    ) -> None:
        #: The iterates for a later solve: those that were given, until this run has its own.
        self.iterates = self._given = given
        self._centred: Iterate | None = None
        self._problem, self._context, self._tolerances = problem, context, context.tolerances
        self._threads, self._max_work = Threads(context.pool.threads), max_work
        self._hosts = _hosts(context.pool.cluster, self._threads)
        self._backups = Paced(BACKUP_SECONDS if context.pool.cluster else math.inf)
        self._tuning, self._progress = tuning.FAST, Progress(context.tolerances)
        self._regularisation, self._screen_below = 0.0, math.inf
        self._suspect_snapshots: list[int] | None = None
        self._finished: Point | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._threads:
            self._hosts.close()

    def follow(self) -> str:
        """Run the method. If it stops early, return the reason as the end of a sentence."""
        self._context.observer.begin(STAGE)
        losses = 0
        while losses < ATTEMPTS:
            try:
                return self._follow_on_new_blocks()
            except WorkerLostError:
                losses = losses + 1 if self.iterates is self._given else 1
                self._given, self._progress = self.iterates, Progress(self._tolerances)
                logger.warning(
                    "A worker was lost. The interior-point method goes on from %s.",
                    "its last saved iterate" if self._given else "its start",
                )
        raise RuntimeError(
            f"Workers were lost {ATTEMPTS} times in a row, probably for lack of memory. "
            "Give them more memory, or add workers."
        )

    def best_point(self) -> Point | None:
        if self._finished is not None or not self._progress.has_best:
            return self._finished
        with contextlib.suppress(WorkerLostError):
            return self._restored(self._blocks.point())
        return None

    def _follow_on_new_blocks(self) -> str:
        self._run(self._set_up)
        cold = [(tuning.FAST, self._start), (tuning.SAFE, self._start)]
        for attempt, start in [(tuning.FAST, self._start_warm)] * bool(self._given) + cold:
            self._tuning, self._is_warm = attempt, start == self._start_warm
            if not self._iterate(start):
                return ", until the simplex was less work"
            if self._progress.is_converged:
                self._run(self._finish)
                return ""
            if self._is_warm:
                logger.info("The warm start made too little progress, so a cold one follows.")
                self._suspect_snapshots = None
                continue
            if self._suspect_snapshots is not None:
                raise InfeasibleError(self._suspect_snapshots)
            self._warn_stalled(will_start_again=attempt is tuning.FAST)
        return ", which stalled"

    def _run(self, job: Callable[[], Answer]) -> Answer:
        self._context.settings.seconds_left()
        return self._threads.run(job, self._context.settings.deadline)

    @cached_property
    def _presolve(self) -> Presolve:
        return Presolve(self._problem, self._context.settings.tolerances.violation)

    def _set_up(self) -> None:
        tolerance = self._context.settings.tolerances.violation
        self._blocks = TimeBlocks(self._presolve.problem, tolerance, self._hosts)

    def _iterate(self, job: Callable[[], None]) -> bool:
        """Iterate to the end and return True, or return False once steps are too expensive."""
        while self._blocks.effort.work <= self._max_work:
            self._blocks.check_memory()
            self._run(job)
            if not self._assess():
                return True
            job = self._step
        return False

    @cached_property
    def _storage(self) -> Iterates:
        return Iterates(self._presolve)

    def _start(self) -> None:
        self._centred = None
        self._begin_at(self._blocks.start(self._tuning))

    def _start_warm(self) -> None:
        """The same problem goes on from its latest iterate. A changed one needs room to move."""
        iterate, mu = self._given[0], self._tuning.warm_mu * self._given[0].mu
        if is_same := self._storage.is_of_this_problem(self._given[-1]):
            iterate, mu = self._given[-1], self._given[-1].mu
            self._centred = self._given[0] if len(self._given) > 1 else None
        self._blocks.start_near(self._storage.point(iterate), mu, self._tuning, is_same)
        self._begin_at(mu)

    def _begin_at(self, mu: float) -> None:
        self._progress.start(self._tuning)
        self._regularisation = self._tuning.regularisation[0]
        self._screen_below = mu / self._tuning.screening_interval[0]
        self._at = self._blocks.linearise(mu, self._regularisation)

    def _assess(self) -> bool:
        """Screen and record the iterate, and return whether to continue."""
        at, found, observer = self._at, self._certificate(), self._context.observer
        if not math.isfinite(found.error):
            return False
        self._progress.note(found)
        self._hold_mu_within_loose_gap(found)
        is_due = at.mu < self._screen_below
        is_due |= found.gap < self._tolerances.gap or not self._blocks.has_inactive_rows
        is_due |= self._context.has_spent(self._tuning.screen_always_after)
        has_grown = is_due and self._run(self._screen)
        if is_due and self._progress.improves(found, at.imbalance, has_grown):
            self._best = at
            self._threads.run(
                lambda: self._blocks.each(TimeBlock.save_iterate, self._progress.is_converged)
            )
        self._save(found)
        observer.progress(int(100 * self._progress.share_done(found.gap)), 100)
        observer.record(Step.of(STAGE, found, [self._problem.n_snapshots], [math.nan]))
        observer.begin(STAGE)
        if at.lower_bound > at.cost:
            self._run(self._check_feasibility)
        return not self._progress.has_ended

    def _save(self, found: Certificate) -> None:
        """Keep the first iterate that is close enough for a changed problem, and the latest."""
        checkpoints = self._context.checkpoints

        def current() -> Iterate:
            return self._storage.stored(self._threads.run(self._blocks.iterate), self._at.mu)

        def start() -> Start:
            self.iterates = (*filter(None, [self._centred]), current())
            return Start(iterates=self.iterates)

        if checkpoints.are_wanted and self._centred is None and found.gap < self._tuning.kept_gap:
            self._centred = current()
            self.iterates = self._centred, self._centred
        # Closer to the optimum, the values no longer tell their distances from the bounds.
        if not self._progress.is_converged:
            checkpoints.offer(start)
            self._backups.run(start)

    def _hold_mu_within_loose_gap(self, found: Certificate) -> None:
        """The residuals fall only as fast as `mu`. If that stays, full steps soon remove them."""
        if self._progress.is_loose and self._tuning.centring != tuning.SAFE.centring:
            is_held = found.gap < self._tolerances.gap and self._progress.steps_without_progress < 3
            centring = (1.0, 1.0) if is_held else tuning.FAST.centring
            self._tuning = replace(self._tuning, centring=centring, max_simultaneous_penalty=0.0)

    def _step(self) -> None:
        """Take a step, with the least regularisation that gives an accurate enough direction."""
        self._context.statistics.solvers[STAGE] += 1
        least, most = self._tuning.regularisation
        allowed = max(self._at.primal / 10, self._harmless_residual() / 20)
        while True:
            method = PredictorCorrector(self._blocks, self._at, self._tuning)
            residual = method.refine(allowed)
            if residual <= 5 * allowed or self._regularisation >= most:
                break
            self._regularisation = min(10 * self._regularisation, most)
            self._linearise()
        method.step()
        factor = 0.1 if residual < allowed / 10 else 1.0 if residual <= allowed else 10.0
        self._regularisation = min(max(factor * self._regularisation, least), most)
        self._linearise()

    def _harmless_residual(self) -> float:
        """A residual must be within the tolerance, and at the largest dual, within the gap."""
        error = self._tolerances.gap * self._certificate().size
        return min(self._tolerances.violation, error / max(self._at.largest_dual, 1.0))

    def _linearise(self) -> None:
        self._at = self._blocks.linearise(self._at.mu, self._regularisation)

    def _screen(self) -> bool:
        """Add the rows that the iterate violates, and return whether there were any."""
        if has_grown := self._blocks.screen(self._at.mu):
            self._linearise()
        self._screen_below = self._at.mu / self._tuning.screening_interval[has_grown]
        return has_grown

    def _check_feasibility(self) -> None:
        """If the problem is infeasible, the duals grow along a ray. Raise if that is a proof."""
        found = self._blocks.linearise(self._at.mu, 1.0, self._at.largest_dual)
        if found.lower_bound > self._tolerances.violation and not found.dual:
            ray = self._presolve.restore(self._blocks.point(is_ray=True), is_ray=True)
            if proof := as_proof(self._problem, ray):
                raise InfeasibleError(ray=proof)
            self._suspect_snapshots = self._problem.largest_dual_snapshots(ray).tolist()
        self._linearise()

    def _finish(self) -> None:
        """Move variables onto their binding bounds, if the result stays optimal and secure."""
        self._blocks.each(TimeBlock.resume)
        self._at = self._best
        self._linearise()
        allowed = max(self._at.primal, self._tolerances.exact)
        self._blocks.each(TimeBlock.hold_simultaneous, self._tuning.binding[0])
        self._blocks.factorise()
        for binding in self._tuning.binding:
            if self._blocks.project(binding, self._tuning.projections, allowed / 2):
                point = self._restored(self._blocks.point(is_projected=True))
                is_optimal = self._tolerances.met_by(self._problem.certify(point))
                if is_optimal and self._problem.is_secure(point.x, self._tolerances.violation):
                    self._finished = point
                    return
        self._finished = self._restored(self._blocks.point())

    def _restored(self, point: Point) -> Point:
        share = self._tuning.padding * min(self._tolerances.gap, 1e-6)
        return padded(self._problem, self._presolve.restore(point), share)

    def _certificate(self) -> Certificate:
        at = self._at
        bound = -math.inf if at.dual else at.lower_bound
        return Certificate(at.cost, bound, at.error, at.primal, self._problem.sunk)

    def _warn_stalled(self, will_start_again: bool) -> None:
        logger.warning(
            "The interior-point method stalled after %d steps, at a gap of %.1e. %s",
            self._progress.steps,
            self._certificate().gap,
            "It starts again from further inside, with shorter steps."
            if will_start_again
            else "HiGHS takes over, which can take hours on a large model. Look for extreme "
            "values in the data, or set a `time_limit`.",
        )


def _hosts(cluster: Cluster | None, threads: Threads) -> Hosts:
    if cluster is None:
        return OnThreads(threads)
    from pypsa_timedec.core.ipm.on_cluster import OnCluster  # Dask is optional.

    return OnCluster(cluster, threads.stop)
