"""All the parts and the memory that the steps of one problem work with."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.effort import shares_of_work
from pcbf_gym.safety.search.goal import Goal, StepMemory
from pcbf_gym.safety.search.known_plans import KnownPlans
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.reference.casadi_ipopt import IpoptSolver
from pcbf_gym.safety.search.reference.sparse import SparseSolver
from pcbf_gym.safety.search.sqp.condensing import Condenser, can_condense
from pcbf_gym.safety.search.sqp.least_slack import BarrierSqp
from pcbf_gym.safety.search.sqp.nearest import NearestSqp
from pcbf_gym.safety.search.sqp.plan_finder import NoFinder, PlanFinder
from pcbf_gym.safety.search.starts import Starts
from pcbf_gym.safety.search.way_out import WayOut
from pcbf_gym.safety.stage_parameters import StageParameters
from pcbf_gym.safety.step import Answer, Request


class Workspace:
    """`nearest` and `barrier` are the fast solvers of the two stages. Each is None where it cannot serve.

    `forecast` has a row of parameters for each stage, which the caller writes.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, model, options = problem, problem.model, problem.options
        self.request, self.answer = Request(model.state_dim, model.input_dim), Answer(model.input_dim)
        self.goal, self.deadline = Goal(problem), Deadline(options.time_limit)
        self.parameters = StageParameters(problem)
        self.forecast = self.parameters.forecast
        self.certifier = self.for_proposals = Certifier(problem, self.request.state)
        if problem.sliding.any() and not problem.scaling.is_nonholonomic:
            self.for_proposals = Certifier(problem, self.request.state, slides=True)
        self.starts = Starts(problem, self.certifier, self.parameters.rows)
        self.finder: PlanFinder | NoFinder = NoFinder()
        self.nearest: NearestSqp | None = None
        self.barrier: BarrierSqp | None = None
        self.memory = self._add_fast_solvers() if can_condense(problem) else StepMemory(problem, 0, 0)
        self.known = KnownPlans(problem, self.certifier, self.starts, self.finder, self.memory, self.deadline)
        self.way_out = WayOut(problem, self.request.state, self.parameters.rows, self.known)
        if self.barrier is None and model.is_linear:
            from pcbf_gym.safety.search.reference.cvxpy_clarabel import CvxpySolver  # CVXPY takes a second

            self.reference = CvxpySolver(problem, self.certifier, self.goal)

    @cached_property
    def reference(self) -> SparseSolver:
        """Behind the fast solver IPOPT serves linear plants too: unlike CVXPY, it needs no import."""
        return IpoptSolver(self.problem, self.certifier, self.goal)

    def _add_fast_solvers(self) -> StepMemory:
        problem, options, deadline = self.problem, self.problem.options, self.deadline
        condenser = Condenser(problem, self.request.state)
        qp = DenseQp(condenser.step_size, condenser.rows, condenser.ball_rows, deadline)
        if not problem.model.is_linear:  # a convex problem is solved exactly, in few programmes
            deadline.limit_work(*shares_of_work(problem, condenser.step_size, len(condenser.rows)))
        self.finder = PlanFinder(problem, condenser, qp, self.certifier, deadline)
        is_fast = options.backend == "fast" and options.lyapunov is None
        # The fast solver knows only the paper's own barrier problem; its variants are the reference's.
        if is_fast and options.slack_norm == np.inf and options.terminal_weight is None:
            self.barrier = BarrierSqp(problem, condenser, self.certifier, deadline)
        memory = StepMemory(
            problem, len(condenser.rows) + 1, len(self.barrier.one_stage_on) if self.barrier else 0
        )
        if is_fast:
            self.nearest = NearestSqp(problem, condenser, qp, self.certifier, self.goal, memory, deadline)
        return memory
