"""One call of the filter, as every rung of the ladder sees it."""

from __future__ import annotations

from operator import le

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import CertifiedPlan
from pcbf_gym.safety.results import SAFE, FilterResult, Status
from pcbf_gym.safety.search.bank import SolverBank
from pcbf_gym.safety.search.base import Memory, Request


class Step:
    """What several rungs need is worked out when the first one asks for it, and then kept."""

    _request: Request | None = None
    _guess: Array | None = None
    _is_inside: bool | None = None
    _stored: tuple[CertifiedPlan | None] | None = None
    _backups: tuple[CertifiedPlan | None] | None = None

    def __init__(self, solvers: SolverBank, state: Array, proposal: Array, memory: Memory) -> None:
        self.solvers, self.state, self.proposal, self.memory = solvers, state, proposal, memory

    @property
    def request(self) -> Request:
        if self._request is None:
            problem, values = self.solvers.problem, self.proposal.tolist()
            target = wanted = self.proposal.astype(np.float64)
            if not (all(map(le, problem.plain_low + values, values + problem.plain_high))):
                target, wanted = self._tamed(target)
            self._request = Request(self.state, target, wanted, self.memory)
        return self._request

    @property
    def guess(self) -> Array:
        """The stored plan, or a plan that rests near the state."""
        if self._guess is None:
            stored = self.memory.plan
            self._guess = self.solvers.guesses.resting(self.state) if stored is None else stored
        return self._guess

    @property
    def is_inside(self) -> bool:
        """Whether the state violates nothing yet."""
        if self._is_inside is None:
            self._is_inside = self.solvers.certificate.is_inside(self.state)
        return self._is_inside

    @property
    def stored(self) -> CertifiedPlan | None:
        """The stored plan, certified anew from the real state."""
        if self._stored is None:
            self._stored = (self.solvers.certificate.follow(self.state, self.guess),)
        return self._stored[0]

    def can_stop_searching(self) -> bool:
        """Whether there is an answer that promises no less than the last one did."""
        if self.memory.is_lost or self.memory.plan is None:
            return self.memory.is_lost
        plan = self.stored
        return (
            plan is not None and plan.reaches_terminal and (plan.cost == 0.0 or self.memory.was is not SAFE)
        )

    @property
    def backup(self) -> CertifiedPlan | None:
        """The best plan known without a solver: the stored one if it is safe."""
        if self._backups is None:
            solvers, state, plan = self.solvers, self.state, self.stored
            if self.is_inside and (plan is None or plan.cost > 0):
                mended = solvers.mended(state, self.guess) if self.memory.was is Status.SAFE else None
                # The search that `is_safe` makes, so that the two agree.
                plan = mended or solvers.any_safe_plan(state) or plan
            self._backups = (plan,)
        return self._backups[0]

    @property
    def has_safe_backup(self) -> bool:
        return self.is_inside and self.backup is not None and self.backup.cost == 0.0

    def accept(self, plan: CertifiedPlan, value: float = np.inf, fallback: bool = False) -> FilterResult:
        """Store `plan` and answer with its action. `value` is `V*`, if that is less than its cost."""
        status, reported = SAFE, 0.0
        if plan.cost > 0.0:
            status = Status.RECOVERING if plan.reaches_terminal else Status.UNRECOVERABLE
            reported = min(value, plan.cost) or plan.cost
        self.memory.plan, self.memory.was = plan.shifted, status
        return FilterResult(
            plan.action, status, reported, plan.action.tolist() != self.proposal.tolist(), fallback
        )

    def _tamed(self, proposal: Array) -> tuple[Array, Array]:
        """A finite target and an action within the bounds, for a proposal that is NaN or out of range."""
        problem = self.solvers.problem
        is_nan = np.isnan(proposal)
        if is_nan.any():
            self.memory.saw_nan = True
            planned = self.solvers.certificate.attempt(self.state, None, self.guess).stages[0]
            proposal = np.where(
                is_nan, np.nan_to_num(planned[len(self.state) : problem.model.size]), proposal
            )
        wanted = problem.rounded(proposal)
        return (wanted if len(proposal) == 1 else proposal).clip(*problem.targets), wanted
