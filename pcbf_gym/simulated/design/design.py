"""All that is found out about a simulator before the first step. It is done on twins alone."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.design import fidelity, policies
from pcbf_gym.simulated.design.direct import direct_step
from pcbf_gym.simulated.design.settings import plain_attributes, settings_of, unchanged
from pcbf_gym.simulated.design.survey import Survey
from pcbf_gym.simulated.plant import SimulatedPlant
from pcbf_gym.simulated.tails import Backup, Constant, Damper, Policy, Regulator, Tail
from pcbf_gym.simulated.twin.attributes import plain_values
from pcbf_gym.simulated.twin.layers import Env
from pcbf_gym.simulated.twin.physics import DirectStep
from pcbf_gym.simulated.twin.twin import PRIVATE_SEED, Twin, check_is_twin_of

_FEW_CONSTANTS, _MANY_CONSTANTS = 4, 24  # that are tried as tails that last, and as tails that topple
_PROBE_STEPS = 3
# A tail topples if it ends the episode in more than this share of its rollouts. The user's get the doubt.
_MOST_FALLS, _MOST_FALLS_OF_A_BACKUP = 0.5, 0.9
_HANDICAP = 0.2  # of unrest, for a tail that reads the observation, and so cannot call MuJoCo directly


@dataclass(frozen=True)
class Design:
    tails: tuple[Tail, ...]  # those that last come first
    motion_weights: Array
    constraint_count: int
    is_noisy: bool  # whether a step draws random numbers
    model_arrays: tuple[str, ...]  # those of MuJoCo's model that are state
    direct: DirectStep | None
    shares_settings: bool  # whether the twin's episodes end when the environment's do, as far as is known

    @property
    def usual_tails(self) -> list[int]:
        """Those that may certify a proposal: the ones that topple only if no other was found."""
        lasting = [index for index, tail in enumerate(self.tails) if not tail.topples]
        return lasting or list(range(len(self.tails)))


def twin_and_design(plant: SimulatedPlant, env: Env) -> tuple[Twin, Design]:
    """A twin that follows `env`. The shields of one plant share a design, if their settings are the same."""
    twin = Twin(plant)
    made = plain_attributes(twin.sim)
    check_is_twin_of(twin.start(env), env)
    for _ in range(_PROBE_STEPS):
        with _explaining_missing_keys(twin):
            outcome = twin.step(twin.actions.high)
        if outcome.terminated or outcome.truncated:
            break
    settings = settings_of(env, unchanged(made, plain_attributes(twin.sim)))
    key = repr(plain_values(settings))
    if key not in plant._designs:
        plant._designs[key] = _design(plant, settings, len(outcome.values), env, twin.env)
    design: Design = plant._designs[key]
    twin.reset(PRIVATE_SEED)
    twin.follow(env)
    twin.make_noise_private()
    twin.copier.model_arrays, twin.direct = design.model_arrays, design.direct
    return twin, design


def _design(
    plant: SimulatedPlant, settings: dict[str, object], constraint_count: int, *in_use: Env
) -> Design:
    rng = np.random.default_rng(0)
    twin, player = (Twin(plant, PRIVATE_SEED + offset).start(*in_use) for offset in (1, 2))
    with contextlib.closing(twin), contextlib.closing(player):
        if plant.snapshot is None:  # with one, the user has said what is to be copied
            for each in (twin, player):
                vars(each.sim).update(copy.deepcopy(settings))
        play = policies.random_play(player, rng)
        twin.copier.model_arrays = fidelity.varying_model_arrays(twin, player)
        is_noisy = fidelity.check_copy(twin, player, rng)
        weights = policies.motion_weights(play.state_changes)
        survey = Survey(twin, player, weights, rng)
        tails = _own_tails(survey, play, twin, rng) if plant.backups is None else _backups(survey, plant)
        # A direct step gives no observation and no attributes, and does not see an episode end.
        is_blind = all(isinstance(tail.policy, Constant | Damper) for tail in tails)
        direct = direct_step(twin, player, rng) if is_blind and not survey.saw_termination else None
    shares_settings = plant.snapshot is None or not settings
    return Design(
        tuple(tails), weights, constraint_count, is_noisy, twin.copier.model_arrays, direct, shares_settings
    )


def _own_tails(survey: Survey, play: policies.Play, twin: Twin, rng: np.random.Generator) -> list[Tail]:
    def with_constants(count: int) -> list[Policy]:
        others = [each for each in twin.actions.extremes(count, rng) if (each != twin.actions.rest).any()]
        return [*calming, *map(Constant, others)]

    calming = policies.calming_policies(play, twin.actions)
    few = with_constants(_FEW_CONSTANTS)
    handicaps = [_HANDICAP * (isinstance(policy, Regulator) and twin.data is not None) for policy in few]
    tails = [survey.tail(policy, _MOST_FALLS) for policy in survey.calmest(few, handicaps)]
    if lasting := [tail for tail in tails if not tail.topples]:
        return lasting
    if toppling := survey.toppling(with_constants(_MANY_CONSTANTS)):
        return [Tail(policy, topples=True) for policy in toppling]
    raise ValueError(
        "The shield found no policy that keeps the constraints: neither a constant action, nor damping, nor "
        "an LQR did so from any state that was tried. Check that constraints is <= 0 where a state is "
        "allowed, or give backups=[policy] that keeps them."
    )


def _backups(survey: Survey, plant: SimulatedPlant) -> list[Tail]:
    tails = [
        survey.tail(Backup(number), _MOST_FALLS_OF_A_BACKUP) for number in range(len(plant.backups or ()))
    ]
    return sorted(tails, key=lambda tail: tail.topples)


@contextlib.contextmanager
def _explaining_missing_keys(twin: Twin) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(
            f"The twin's first step found no key {error}. Its info has the keys {list(twin.info)}. If "
            "constraints reads one that a wrapper adds, let make_env add that wrapper too."
        ) from error
