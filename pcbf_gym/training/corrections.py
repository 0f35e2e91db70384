"""What the shield's corrections say about a policy. Actions are in half-widths from their range's middle."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.policies import ActorCriticPolicy

_BATCH = 250


def in_half_widths(actions: Any, space: gym.spaces.Box) -> np.ndarray:
    """A flat row for each action."""
    middle, half_width = np.ravel(space.high + space.low) / 2, np.ravel(space.high - space.low) / 2
    return (np.reshape(actions, (len(actions), -1)) - middle) / np.where(half_width > 0, half_width, 1.0)


def edges_between(proposed: np.ndarray, applied: np.ndarray) -> np.ndarray:
    """For each correction a row `(normal, level)`: actions with `normal @ action > level` count as unsafe.

    The shield applies the nearest safe action, so this is exact where the safe actions form a convex set.
    """
    normals = (proposed - applied) / np.linalg.norm(proposed - applied, axis=1, keepdims=True)
    return np.column_stack([normals, np.sum(normals * applied, axis=1)])


class Corrections:
    """The latest edges of the safe actions that the shield has shown, with what the policy observed there.

    The policy is wanted `margin` inside each of them.
    """

    def __init__(self, policy: ActorCriticPolicy, kept: int, margin: float) -> None:
        assert isinstance(policy.action_space, gym.spaces.Box)
        self._policy, self._margin = policy, margin
        low, high = (
            self._tensor(np.ravel(end)) for end in (policy.action_space.low, policy.action_space.high)
        )
        self._middle, self._half_width = (high + low) / 2, torch.where(high > low, (high - low) / 2, 1.0)
        kind = DictReplayBuffer if isinstance(policy.observation_space, gym.spaces.Dict) else ReplayBuffer
        edge_space = gym.spaces.Box(-np.inf, np.inf, (len(low) + 1,))
        self._memory: Any = kind(kept, policy.observation_space, edge_space, policy.device)  # type: ignore[arg-type]

    def add(self, observations: Any, edges: np.ndarray) -> None:
        unused = np.zeros(1)
        for row, edge in enumerate(edges):
            observation = rows_of(observations, [row])
            self._memory.add(observation, observation, edge, unused, unused, [{}])

    def is_beyond(self, observations: Any, edges: np.ndarray) -> np.ndarray:
        """For each edge, whether the action without exploration noise would be corrected too."""
        with torch.no_grad():
            actions = self._mean_actions(self._policy.obs_to_tensor(observations)[0]).clamp(-1, 1)
        return (_beyond(actions, self._tensor(edges)) > 0).cpu().numpy()

    def loss(self) -> torch.Tensor:
        """How far the policy's mean is on the wrong side, over a sample. On the right side it is free."""
        batch = self._memory.sample(_BATCH)
        beyond = _beyond(self._mean_actions(batch.observations), batch.actions)
        return torch.relu(beyond + self._margin).mean()

    def _mean_actions(self, observations: Any) -> torch.Tensor:
        actions = self._policy.get_distribution(observations).mode()
        return actions if self._policy.squash_output else (actions - self._middle) / self._half_width

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._policy.device)


def rows_of(observations: Any, rows: Any) -> Any:
    if isinstance(observations, dict):
        return {key: values[rows] for key, values in observations.items()}
    return observations[rows]


def _beyond(actions: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
    return (actions * edges[:, :-1]).sum(dim=1) - edges[:, -1]
