"""Safety figures in Stable-Baselines3's log, and so in TensorBoard."""

from stable_baselines3.common.callbacks import BaseCallback

from pcbf_gym.safety import Status

__all__ = ["ShieldCallback"]

_STATUS_KEYS = [(status.value, f"shield/{status.value}_share") for status in Status]


class ShieldCallback(BaseCallback):
    """Logs violations, interventions and the share of each status under `shield/`.

    `violations`, `interventions`, `fallbacks` and `errors_beyond_bound` are totals, and also attributes.
    The rates and shares cover the steps since the log was last written. Without a shield only violations
    are logged.
    """

    def __init__(self, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.violations = self.interventions = self.fallbacks = self.errors_beyond_bound = 0

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        if "violation" not in infos[0]:
            raise ValueError(
                "ShieldCallback needs info['violation']. Wrap the environment in a shield or WithPlant."
            )
        # Recorded on every step, since off-policy algorithms write the log in mid-rollout.
        violations = sum([info["violation"] > 0 for info in infos])
        self.violations += violations
        logger, count = self.logger, len(infos)
        logger.record("shield/violations", self.violations)
        logger.record_mean("shield/violation_rate", violations / count)
        if "shield_status" in infos[0]:
            interventions = sum([info["shield_intervened"] for info in infos])
            self.interventions += interventions
            self.fallbacks += sum([info["shield_fallback"] for info in infos])
            self.errors_beyond_bound += sum([info["error_beyond_bound"] for info in infos])
            logger.record("shield/errors_beyond_bound", self.errors_beyond_bound)
            logger.record("shield/interventions", self.interventions)
            logger.record("shield/fallbacks", self.fallbacks)
            logger.record_mean("shield/intervention_rate", interventions / count)
            statuses = [info["shield_status"] for info in infos]
            for status, key in _STATUS_KEYS:
                logger.record_mean(key, statuses.count(status) / count)
        return True
