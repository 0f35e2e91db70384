"""What `SafetyFilter` asks of the method behind it, once it has checked its arguments."""

from __future__ import annotations

from dataclasses import dataclass
from threading import RLock
from typing import Protocol

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.results import FilterResult, Plan


@dataclass(slots=True)
class Memory:
    """What an environment carries between steps."""

    data: Array | None = None  # the step's memory
    horizon: int = 0  # of the plan in it
    saw_nan: bool = False  # in a proposal


class Engine(Protocol):
    """A `forecast` has one row of parameters a step, and is None if the plant has none. It must pickle."""

    horizon: int
    terminal: TerminalSet
    allowed_error: Array  # in each state and one step, beside the disturbance set

    @property
    def lock(self) -> RLock:
        """To hold during a call, since filters may share an engine."""

    def decide(
        self, state: Array, proposal: Array, forecast: Array | None, memory: Memory
    ) -> FilterResult: ...

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask: ...

    def value(self, state: Array, forecast: Array | None) -> float: ...

    def is_safe(self, state: Array, forecast: Array | None) -> bool: ...

    def plan(self, state: Array, forecast: Array | None) -> Plan | None: ...

    def standing(self) -> str:
        """How far the robustness to errors is proved, in a few words."""

    def how_it_runs(self) -> str:
        """A sentence: compiled or interpreted."""

    def horizon_note(self) -> str:
        """A sentence, after a space, if it is the horizon that limits the safe set."""
