"""Give each method the same tuning: three values of its own hyperparameter on each task, with one seed.

The seed and the episodes are not among those of the published study.

    python -m experiments.tune
"""

import argparse
from collections.abc import Callable, Mapping
from typing import NamedTuple

from experiments.tasks import KEY_OF, TASKS, Task
from pcbf_gym.report.comparison import mean_return, total
from pcbf_gym.report.limits import late_episodes, steps_in_violation
from pcbf_gym.training.hyperparameters import METHOD_DEFAULTS, resolve
from pcbf_gym.training.study.agent import one_torch_thread
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.evaluation import PHASES, play
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import train

# A baseline's values lie where it begins to meet its limit, since it earns most there.
VALUES = {
    "linear": {"penalty": (3, 4, 6), "lagrangian": (0.03, 0.05, 0.1), "taught": (3, 10, 30)},
    "nonlinear": {"penalty": (0.25, 0.5, 1), "lagrangian": (0.003, 0.01, 0.03), "taught": (3, 10, 30)},
    "cartpole": {"penalty": (2, 2.5, 4), "lagrangian": (0.02, 0.03, 0.05), "taught": (3, 10, 30)},
    "point-goal": {"penalty": (0.5, 0.6, 0.8), "lagrangian": (0.03, 0.05, 0.1), "taught": (0.3, 1, 3)},
    "pendulum": {"penalty": (1, 1.4, 2), "lagrangian": (0.03, 0.05, 0.1), "taught": (3, 10, 30)},
}
LIMIT = METHOD_DEFAULTS["lagrangian"]["cost_limit"]
SEED, FIRST_EPISODE_SEED = 100, 2**29


class Trial(NamedTuple):
    late_violation_rate: float  # in the last tenth of training, where a baseline must meet its limit
    shielded_return: float
    unshielded_violation_rate: float


Trials = Mapping[float, Trial]  # by the value that was tried


def trial(task: Task, method: str, own: dict[str, float]) -> Trial:
    subject, options = Subject.named(task.env), resolve("ppo", method, task.shared | own)
    settings = RunSettings(task.env, method, task.eval_episodes, "ppo", SEED, task.steps, "safe", options)
    with one_torch_thread():
        trained = train(settings, subject)

        def held_out(phase: str) -> list[Episode]:
            count, first = task.eval_episodes, FIRST_EPISODE_SEED
            played = play(subject, lambda *_: trained.agent, PHASES[phase], count, first_seed=first)
            return [each.episode for each in played]

        late = late_episodes(trained.episodes, trained.facts["steps"])
        return Trial(
            _violation_rate(late), mean_return(held_out("shield_on")), _violation_rate(held_out("shield_off"))
        )


def choose(trials: Mapping[str, Trials]) -> dict[str, float]:
    """Each method's value with the best return within a limit, or else the one that comes nearest to it.

    The limit of `taught` is on violations without the shield: those of the best baseline, and at most 1%.
    """
    chosen = {
        method: _best_within(trials[method], lambda each: each.late_violation_rate, LIMIT)
        for method in ("penalty", "lagrangian")
    }
    rivals = [trials[method][value] for method, value in chosen.items()]
    best = max(rivals, key=lambda each: (each.late_violation_rate <= LIMIT, each.shielded_return))
    limit = min(best.unshielded_violation_rate, LIMIT)
    chosen["taught"] = _best_within(trials["taught"], lambda each: each.unshielded_violation_rate, limit)
    return {KEY_OF[method]: value for method, value in chosen.items()}


def _best_within(trials: Trials, rate: Callable[[Trial], float], limit: float) -> float:
    return min(trials, key=lambda value: (max(rate(trials[value]), limit), -trials[value].shielded_return))


def _violation_rate(episodes: list[Episode]) -> float:
    return steps_in_violation(episodes) / total(episodes, "length")


def _printed_trial(name: str, method: str, value: float) -> Trial:
    result = trial(TASKS[name], method, {KEY_OF[method]: value})
    print(
        f"{name} {KEY_OF[method]}={value}: violations late in training {result.late_violation_rate:.2%}, "
        f"return with the shield {result.shielded_return:.1f}, "
        f"violations without it {result.unshielded_violation_rate:.2%}",
        flush=True,
    )
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Try three values of each method's own hyperparameter.")
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    for name in parser.parse_args().tasks:
        trials = {
            method: {value: _printed_trial(name, method, value) for value in values}
            for method, values in VALUES[name].items()
        }
        print(f"{name} chooses {choose(trials)}", flush=True)
