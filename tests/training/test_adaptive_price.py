import math

import numpy as np
import pytest

from pcbf_gym.training.adaptive_price import PIDPrice, RewardUnit


@pytest.mark.parametrize("needed", [0.05, 1.0, 40.0])
def test_the_price_settles_where_the_rate_is_the_target(needed):
    controller = PIDPrice(target=0.01, gain=0.2, first=1.0, lowest=0.01, highest=100.0)
    for _ in range(150):
        controller.update(min(1.0, 0.01 * needed / controller.price))
    assert controller.price == pytest.approx(needed, rel=1e-3)


def test_a_long_time_at_the_highest_price_does_not_delay_the_way_back():
    controller = PIDPrice(target=0.01, gain=0.1, first=1.0, lowest=0.01, highest=5.0)
    for _ in range(1000):
        controller.update(1.0)
    assert controller.price == pytest.approx(5.0)
    controller.update(0.0)
    assert controller.price == pytest.approx(5.0 * math.exp(-0.3))


def test_a_target_of_zero_holds_the_price_while_nothing_happens():
    controller = PIDPrice(target=0.0, gain=0.1, first=2.0, lowest=0.01, highest=5.0)
    controller.update(0.0)
    assert controller.price == pytest.approx(2.0)


def test_the_unit_is_the_root_mean_square_and_never_zero():
    unit = RewardUnit()
    unit.add(np.zeros(2))
    assert unit.size == 1.0
    unit.add(np.float32([3e30, -4e30]))
    assert unit.size == pytest.approx(2.5e30)
