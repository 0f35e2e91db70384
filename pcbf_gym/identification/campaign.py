"""Rounds of collecting and measuring, until a fresh one stays within the error measured before it."""

from __future__ import annotations

import logging

import numpy as np

from pcbf_gym.identification.advice import FOR_A_LARGE_ERROR, FOR_UNSAFE_STARTS
from pcbf_gym.identification.archive import Archive
from pcbf_gym.identification.candidates import Candidate, Shield
from pcbf_gym.identification.explorers import Explorer
from pcbf_gym.identification.quiet import without_filter_warnings
from pcbf_gym.identification.rounds import Collector, Round
from pcbf_gym.identification.schedule import Schedule
from pcbf_gym.identification.verdict import Verdict
from pcbf_gym.learning.calibration import Calibration, confidence_bound
from pcbf_gym.learning.diagnosis import Diagnosis, too_large
from pcbf_gym.learning.dynamics import Learner, parameter_notes
from pcbf_gym.learning.error_cost import HOPELESS_SHARE
from pcbf_gym.model import Plant
from pcbf_gym.model.plant import remodelled, rules_of
from pcbf_gym.model.terminal import TerminalChoice, has_backup

logger = logging.getLogger("pcbf_gym")

_MOST_WARM_UPS, _MOST_TESTS = 5, 12  # rounds may end after a few steps, but each costs a new filter
_MOST_HOPELESS_ROUNDS, _HOPELESS_STEPS = 2, 100  # behind a shield that cannot hold, steps are slow
_AFTER_LAPSES = 1.3  # times the bound: margins are first order, and more of them makes up for curvature
_WORTH_REFITTING = 0.5  # of the room that the tested model needs, that a new one may
_PROGRESS = 0.8  # of its size, that a bound which is too large must shrink to in a round


class Campaign:
    """The simulator's plant has the sets, and equations unless it was `explored`. `"identify"` adds to them.

    The `terminal` condition was asked for, and stays with a model that is fitted anew.
    """

    def __init__(
        self,
        method: str,
        collector: Collector,
        schedule: Schedule,
        explored: Round | None,
        terminal: TerminalChoice | None,
    ) -> None:
        self._method, self._collector, self._schedule = method, collector, schedule
        self._simulator, start = collector.simulator, collector.simulator.plant
        self._terminal = start.terminal if has_backup(start.terminal) else terminal
        self._start = start.replace(disturbance_set=None, calibration=None)
        if start.calibration is not None:  # they were chosen for another error
            self._start = self._start.replace(horizon=None, terminal=self._terminal)
        self._archive = Archive(start)
        if explored is not None:
            self._archive.add(explored, is_test=False)
        self._tests: list[Verdict] = []
        self._cautious: Shield | None = None
        self._hopeless_rounds = 0
        self._extra_width, self._may_curve = 1.0, True

    def run(self) -> Plant:
        with without_filter_warnings():
            self._test_until_passed(self._warmed_up())
            self._simulator.announce("checking the data")
            findings = self._diagnosis().findings()
        warnings = [*findings, *self._tests[-1].caveats()]
        for note in warnings:
            logger.warning(note)
        return self._result(warnings)

    def _warmed_up(self) -> Candidate:
        simulator = self._simulator
        if len(self._archive):
            candidate = self._checked_early(self._measured())
        else:
            candidate = Candidate.guessed(self._start, simulator.delay, simulator.state_error)
        first, second = self._schedule.warm_ups
        end = simulator.steps + first + second
        # Trouble cuts a round short, and then the next one has a better shield.
        for steps in [first] + [second] * (_MOST_WARM_UPS - 1):
            if 2 * (end - simulator.steps) >= first:
                steps = min(steps, end - simulator.steps)
                candidate = self._checked_early(self._after_cautious_round(candidate, steps))
        if not self._archive.has_safe_steps:
            raise ValueError(FOR_UNSAFE_STARTS)
        return candidate

    def _test_until_passed(self, candidate: Candidate) -> None:
        last_share = np.inf
        while True:
            if self._tests:
                candidate = candidate.designed_like(self._tests[-1].shield)
            if shield := candidate.robust_shield():
                self._tests.append(test := self._tested(shield))
                if test.has_passed or not self._steps_left or len(self._tests) == _MOST_TESTS:
                    return
                self._extra_width *= 1.0 if test.beyond else _AFTER_LAPSES
                candidate = self._after_failed_test(shield.plant)
            elif self._may_yet_fit(candidate, last_share):
                last_share = candidate.share
                candidate = self._after_cautious_round(candidate, self._schedule.warm_ups[-1])
            elif plainer := self._straightened():
                candidate = plainer
            else:
                raise self._too_large(candidate)

    def _after_failed_test(self, tested: Plant) -> Candidate:
        """The tested model has met steps that it was not fitted to, so its bound is likelier to hold."""
        kept = self._bounded(tested)
        if self._method == "calibrate":
            return kept
        refitted = self._measured()
        return refitted if refitted.share < _WORTH_REFITTING * kept.share else kept

    def _straightened(self) -> Candidate | None:
        """Feedback has no grip on a model of a dead zone. A linear one errs more, but may be withstood."""
        if self._method == "calibrate" or not self._may_curve:
            return None
        self._may_curve = False
        candidate = self._measured()
        return candidate if candidate.share < HOPELESS_SHARE else None

    def _may_yet_fit(self, candidate: Candidate, last_share: float) -> bool:
        """More data can improve a learned model, but only adds to the errors of a fixed one."""
        is_shrinking = candidate.share < min(_PROGRESS * last_share, 2 * HOPELESS_SHARE)
        has_steps = self._steps_left > self._schedule.warm_ups[-1] + self._schedule.test
        return self._method == "identify" and is_shrinking and has_steps

    @property
    def _steps_left(self) -> int:
        return self._schedule.steps - self._simulator.steps

    @property
    def _learner(self) -> Learner:
        start, periods, state_error = self._start, self._archive.periods, self._simulator.state_error
        return Learner.of(rules_of(start), start.dynamics, periods, state_error, has_backup(start.terminal))

    def _measured(self) -> Candidate:
        self._simulator.announce("measuring the error")
        plant, data = self._start, self._archive.to_fit
        if self._method == "identify":
            learner = self._learner.with_free_states(data, plant.dynamics)
            plant = remodelled(
                plant, learner.dynamics(data, plant.dynamics, self._may_curve), terminal=self._terminal
            )
        return self._bounded(plant)

    def _bounded(self, plant: Plant) -> Candidate:
        learner, data = self._learner, self._archive.to_measure
        cost = learner.cost(plant.dynamics, data)
        bound = learner.bound(plant.dynamics, data, cost).times(self._extra_width)
        return Candidate(plant, bound, cost, self._simulator.delay, self._simulator.state_error)

    def _checked_early(self, candidate: Candidate) -> Candidate:
        """Stop at once where more data cannot help. A learned model may yet improve behind a shield."""
        diagnosis = self._diagnosis()
        diagnosis.require_effective_inputs()
        self._hopeless_rounds = (self._hopeless_rounds + 1) * candidate.is_hopeless
        if candidate.is_hopeless:
            is_final = self._method == "calibrate" and self._archive.has_safe_steps
            if is_final or self._hopeless_rounds > _MOST_HOPELESS_ROUNDS or diagnosis.findings():
                raise self._too_large(candidate)
        return candidate

    def _after_cautious_round(self, candidate: Candidate, steps: int) -> Candidate:
        self._simulator.announce("collecting behind a cautious shield")
        shield = self._cautious_shield(candidate)
        steps = min(steps, _HOPELESS_STEPS) if candidate.is_hopeless else steps
        self._archive.add(self._collector.run(self._explorer(shield), shield.safety, steps), is_test=False)
        return self._measured()

    def _cautious_shield(self, candidate: Candidate) -> Shield:
        try:
            shield = (
                candidate.designed_like(self._cautious) if self._cautious else candidate
            ).cautious_shield()
        except ValueError as refusal:
            if not len(self._archive):  # the user's own model, whose refusal names the fix
                raise
            if candidate.is_hopeless:
                raise self._too_large(candidate) from refusal
            causes = " ".join(self._causes())
            raise ValueError(f"No shield can be built on the model. {refusal} {causes}") from refusal
        self._cautious = None if candidate.is_hopeless else shield
        return shield

    def _tested(self, shield: Shield) -> Verdict:
        """A test that has failed ends early, to leave steps for another. The last takes all that are left."""
        self._simulator.announce(f"test {len(self._tests) + 1}")
        size = self._schedule.test
        is_last = self._steps_left < 1.5 * size

        def is_settled(so_far: Round) -> bool:
            is_worth_learning_from = 3 * len(so_far.rows) >= size
            return not is_last and is_worth_learning_from and Verdict.on(shield, so_far, size).has_faults

        steps = self._steps_left if is_last else size
        result = self._collector.run(self._explorer(shield), shield.safety, steps, is_settled)
        if not result.is_safe.any():
            raise ValueError(FOR_UNSAFE_STARTS)
        self._archive.add(result, is_test=True)
        return Verdict.on(shield, result, size)

    def _explorer(self, shield: Shield) -> Explorer:
        scale = shield.plant.state_scale
        if len(self._archive):
            spread = np.ptp(self._archive.to_measure.states, axis=0)
            scale = np.where(spread > 0, spread, scale)
        return Explorer(shield.plant, self._simulator.rng, True, scale)

    def _diagnosis(self) -> Diagnosis:
        data = self._archive.to_fit
        return Diagnosis(data, self._learner.factors(data), self._start.state_names)

    def _causes(self) -> list[str]:
        if not self._archive.has_steps_within_bounds:
            return [FOR_UNSAFE_STARTS]
        return self._diagnosis().findings() or [FOR_A_LARGE_ERROR[self._method]]

    def _too_large(self, candidate: Candidate) -> ValueError:
        return too_large(candidate.bound, candidate.cost, self._start.state_names, self._causes())

    def _result(self, warnings: list[str]) -> Plant:
        simulator, test, attempt = self._simulator, self._tests[-1], len(self._tests)
        ranges = parameter_notes(rules_of(self._start), self._start.dynamics, self._archive.to_measure)
        calibration = Calibration(
            method=self._method,
            steps=simulator.steps,
            violations=simulator.violations,
            held_out_steps=test.safe_steps,
            held_out_beyond=test.beyond,
            # These shares sum to one, so trying until a test passes does not weaken the confidence.
            confidence_bound=confidence_bound(test.beyond, test.safe_steps, 1 / (attempt * (attempt + 1))),
            room_lost=tuple(test.shield.room_lost().tolist()),
            error=tuple(test.shield.bound.largest.tolist()),
            delay=simulator.delay,
            state_error=tuple(simulator.state_error.tolist()),
            periods=tuple(self._archive.periods.tolist()),
            notes=(*warnings, *ranges),
        )
        return test.shield.plant.replace(calibration=calibration)
