"""Carrying errors along a linearised plan: the one formula for its free stages and its tail.

Disturbances are carried one by one, and their effects summed. Rounding is so small that a bound on its sum
will do, and that takes one pass: by Cauchy and Schwarz, `k` terms add up to at most `sqrt(k)` times the root
of their squares' sum.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from pcbf_gym.compile.algebra import Matrix, constant, row_products, symmetric, transpose
from pcbf_gym.safety.design.problem import Problem


def error_step(problem: Problem, following: Matrix, response: Matrix) -> dict[str, Matrix]:
    """From what a unit error has become at the next stage, and what it does to this one's rows."""
    return {"error": following, "growth": problem.sources.disturbance.support(response)}


def covariance_step(problem: Problem, covariance: Matrix, loop: Matrix, rows: Matrix) -> dict[str, Matrix]:
    """For the closed loop's Jacobians of the next state and of the rows."""
    segments = problem.sources.rounding.segments
    later = symmetric(loop @ covariance @ transpose(loop)) + constant(segments @ segments.T, loop)
    return {"covariance": later, "squares": row_products(rows @ covariance, rows)}


def rounding_growth(squares: ca.SX, terms: Any) -> dict[str, ca.SX]:
    twice = 2 * ca.sqrt(ca.fabs(squares))  # as in `Sources.growth`
    return {"total": twice * ca.sqrt(terms), "latest": twice * (terms > 0)}
