import re
from pathlib import Path

import gymnasium as gym
import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    "page", ["your-own-plant.md", "constraints.md", "environments.md", "shield.md", "saved-plants.md"]
)
def test_the_code_on_the_page_runs_and_its_assertions_hold(page, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    try:
        exec(compile("\n".join(blocks), page, "exec"), {"__name__": "guide"})
    finally:
        gym.registry.pop("MyPendulum-v0", None)
    assert not caplog.records
