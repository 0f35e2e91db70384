"""Whether the baselines, which train without the shield, kept their limit on the violation rate."""

from collections.abc import Iterable
from typing import NamedTuple

from pcbf_gym.report.comparison import Comparison, total
from pcbf_gym.training.hyperparameters import METHOD_DEFAULTS
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.stored.runs import Run

_JUDGED_FROM = 0.9  # the last tenth of training: a price takes time to settle


class Verdict(NamedTuple):
    """The steps that are judged, those of them in violation, and the share that may be."""

    violations: int
    steps: int
    limit: float

    @property
    def rate(self) -> float:
        return self.violations / self.steps

    @property
    def met(self) -> bool:
        return self.rate <= self.limit

    @property
    def word(self) -> str:
        return "yes" if self.met else "no"


def cost_limit(comparison: Comparison) -> float:
    """The Lagrangian's. The other baselines have none of their own, and are held to the same."""
    runs = comparison.methods.get("lagrangian")
    return (runs[0].settings.hyperparameters if runs else METHOD_DEFAULTS["lagrangian"])["cost_limit"]


def baselines(comparison: Comparison) -> dict[str, list[Run]]:
    return {method: runs for method, runs in comparison.methods.items() if not runs[0].settings.shielded}


def late_episodes(episodes: Iterable[Episode], steps: int) -> list[Episode]:
    """Those by which a training of so many `steps` is judged."""
    return [episode for episode in episodes if episode.end_step > _JUDGED_FROM * steps]


def steps_in_violation(episodes: list[Episode]) -> int:
    """Inherited ones count too, or an agent that never recovers from an unsafe start would pass."""
    return total(episodes, "violations") + total(episodes, "inherited_violations")


def verdict(runs: Iterable[Run], comparison: Comparison) -> Verdict:
    """Over the episodes that ended in the last tenth of training, with the runs pooled."""
    episodes = [
        each for run in runs for each in late_episodes(run.episodes["training"], run.training["steps"])
    ]
    return Verdict(steps_in_violation(episodes), total(episodes, "length"), cost_limit(comparison))
