"""In a process of its own, since importing the baseline configures JAX."""

from contextlib import closing

import pytest

from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.closed_loop import drive
from pcbf_gym.benchmark.contenders import CBFPY, has_cbfpy
from pcbf_gym.benchmark.worker import Worker


@pytest.mark.skipif(not has_cbfpy(), reason="needs the bench extra")
def test_tuned_cbfpy_keeps_the_robot_off_the_hazards_and_lets_it_move():
    case = Case.named("point_robot")
    with closing(Worker(CBFPY, case, Design(case.plant, 1, None))) as process:
        outcome = process.run(drive, case, range(5))
    assert outcome.unsafe_episodes == 0
    assert 0.01 < outcome.corrections.mean() < 0.2 and outcome.room_used > 0.2
