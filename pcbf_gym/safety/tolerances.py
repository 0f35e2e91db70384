"""The tolerances that a status or an action depends on, each with its reason.

They are in scaled units, where the inputs can move each state by about one. None of them applies to
a violation: a state row that is above zero has slack, however little.
"""

from __future__ import annotations

import numpy as np

# The relative gap between float32 numbers, in which many environments keep their states and actions.
FLOAT32_STEP = 2.0**-23
# What a handful of float64 operations can lose, relative to their operands.
FLOAT64_NOISE = 16 * float(np.finfo(np.float64).eps)

# Each row's margin grows by at least this much a stage: a thousand times what the solvers leave over.
LEAST_GROWTH = 1e-7
# The same for a curved row: a linearisation leaves about the square of its last step over.
LEAST_CURVED_GROWTH = 2e-6
# A backup keeps this far inside a curved input row: room for the margins of 100 stages that come before it.
BACKUP_INPUT_MARGIN = 3e-4
# By the last step under a backup, solvers keep this much more room. The step that is added to a plan each
# time can be a little worse than any before it, as on a circle that is sampled at other points each lap.
BACKUP_RESERVE = 0.01
# Far from zero, float32 is too coarse to cover in full without distorting the action. Covering a state's
# rounding may then cost any row this much over the horizon.
MOST_ROUNDING_MARGIN = 5e-5
# Floating point cannot land exactly on a steady state. Feedback holds a miss of this size.
EQUALITY = 2e-7
# A plan that was solved without margins lies on its limits, so its later inputs and its end may be this far
# beyond them. Such a miss of the terminal set counts as slack, so it is never called safe.
SOLVER_EXCESS = 2e-6
# What solvers leave of a cost that is zero.
COST_NOISE = 2e-8
# Two costs this close, relatively, are the same: rounding the action to float32 moves them as much.
SAME_COST = 3e-5
# An action this close to the proposal, in half-widths, suggests that the proposal itself is safe.
NEAR_THE_PROPOSAL = 1e-3
# A steady state with less room than this in a row rests on that bound.
NO_ROOM = 1e-9
# Room beyond this is out of any plan's reach. Interior-point solvers lose accuracy on such rows.
FAR = 1e4
# What the linear programmes and eigenvalues behind a proof of invariance can be off by.
PROOF = 1e-12
