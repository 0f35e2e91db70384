"""The actions in order of their distance from a proposal."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.certify.scenarios.plans import NO_ACTION, Trace
from pcbf_gym.safety.design.discrete.actions import Actions
from pcbf_gym.safety.step import Request

_FAR = 1e6  # widths: float64 still tells the actions apart from there, as it would not from infinity


class Ranking(Record):
    """`order` has each distinct action once: those that the request allows, and then the others."""

    proposed: int  # the row that the proposal is, if any

    def __init__(self, actions: Actions, request: Request) -> None:
        self.request, self.points, self.widths = request, actions.points, actions.widths
        self.firsts, self.distinct, self.at_rest = actions.firsts, actions.distinct, actions.at_rest
        with np.errstate(over="ignore"):
            self.in_float32 = self.points.astype(np.float32).astype(np.float64)
        self.order, self.distances = self.distinct.copy(), np.zeros(len(self.points))
        self.wanted, self.gap = np.zeros((2, len(self.widths)))

    def read_proposal(self) -> None:
        self.proposed = self.number_of(self.request.proposal)

    def number_of(self, action: Array) -> int:
        """Of the row that it is, in float64 or rounded to float32."""
        for row in range(len(self.points)):
            if (self.points[row] == action).all():
                return row
        for row in range(len(self.points)):
            if (self.in_float32[row] == action).all():
                return int(self.firsts[row])
        return NO_ACTION

    def is_allowed(self, action: int) -> bool:
        for row in range(action, len(self.points)):
            if self.firsts[row] == action and self.request.allowed[row] > 0:
                return True
        return False

    def sort(self, planned: Trace) -> None:
        """Ties go to the first row."""
        self._set_wanted(planned)
        for count in range(len(self.distinct)):
            action = self.distinct[count]
            self.gap[:] = (self.points[action] - self.wanted) / self.widths
            self.distances[action] = self.gap @ self.gap
            place = count
            while place > 0 and self.distances[self.order[place - 1]] > self.distances[action]:
                self.order[place] = self.order[place - 1]
                place -= 1
            self.order[place] = action
        if not self.request.allowed.all():
            self._put_allowed_first()

    def _set_wanted(self, planned: Trace) -> None:
        """A NaN stands for what was planned, or else for the input at rest."""
        for i in range(len(self.wanted)):
            wanted = self.request.proposal[i] if self.proposed == NO_ACTION else self.points[self.proposed, i]
            if wanted != wanted:
                wanted = planned.actions[0, i] if planned.length > 0 else self.at_rest[i]
            reach = _FAR * self.widths[i]
            self.wanted[i] = min(max(wanted, self.points[0, i] - reach), self.points[0, i] + reach)

    def _put_allowed_first(self) -> None:
        count = 0
        for place in range(len(self.order)):
            action = self.order[place]
            if self.is_allowed(action):
                for later in range(place, count, -1):
                    self.order[later] = self.order[later - 1]
                self.order[count] = action
                count += 1
