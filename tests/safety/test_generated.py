"""A handful of the random plants of experiments/generated_plants.py, which runs 500."""

import numpy as np
import pytest

from experiments import generated_plants
from experiments.generated import trial
from experiments.generated.world import LONGEST_STOP, World
from pcbf_gym import Polytope

# On release 1e755d9, violations follow `safe` with 396 and 459.
SEEDS = [7, 9, 15, 20, 25, 51, 396, 459]
WHEELED_SEED = 23


@pytest.mark.parametrize("seed", [*SEEDS, WHEELED_SEED])
def test_no_violation_follows_safe_and_half_of_every_reachable_bound_is_used(seed):
    outcome = trial.run(seed)
    assert outcome.verdict == trial.PASSED, generated_plants.line(outcome)


def test_the_handful_has_every_family_and_feature_and_the_longest_stop():
    handful, many = ([World(np.random.default_rng(seed)) for seed in seeds] for seeds in (SEEDS, range(100)))
    for kinds in (lambda world: world.features, lambda world: {type(world.family)}):
        assert set().union(*map(kinds, handful)) == set().union(*map(kinds, many))
    assert LONGEST_STOP in {world.family.steps for world in handful}


def lower_two_thirds(box):
    low, high = box.bounding_box
    return Polytope.box(low, (low + 2 * high) / 3)


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda plant: plant.replace(disturbance_set=None), trial.VIOLATED),
        (lambda plant: plant.replace(state_set=lower_two_thirds(plant.state_set)), trial.TIMID),
        (lambda plant: plant.replace(horizon=0), trial.REFUSED),
    ],
)
def test_a_shield_that_is_told_too_little_or_too_much_is_found_out(spoil, verdict, monkeypatch):
    plant = World.plant
    monkeypatch.setattr(World, "plant", lambda world: spoil(plant(world)))
    assert trial.run(15).verdict == verdict


def test_a_run_resumes_and_allows_few_refusals_and_nothing_else(tmp_path, monkeypatch, capsys):
    verdicts, ran = {3: trial.REFUSED, 20: trial.VIOLATED}, []

    def run(seed, patience):
        ran.append(seed)
        return trial.Outcome(seed, "a plant", verdicts.get(seed, trial.PASSED))

    monkeypatch.setattr(generated_plants, "run", run)
    path = tmp_path / "outcomes.jsonl"
    assert generated_plants.main(["--plants=10", f"--out={path}"]) == 1
    path.write_text(path.read_text()[:-20])  # as if it was stopped while it wrote
    assert generated_plants.main(["--plants=20", f"--out={path}"]) == 0
    assert generated_plants.main(["--plants=21", f"--out={path}"]) == 1
    assert ran == [*range(10), *range(9, 21)]
    assert "21 plants: 19 passed, 1 refused, 1 violated." in capsys.readouterr().out
