import json
import shutil

import pytest

from pcbf_gym.training import load_study
from pcbf_gym.training.study.settings import file_name
from pcbf_gym.training.study.stored.runs import load_run, save_run
from tests.training.toy_studies import FIXTURE

RUN = "PCBFLinear-v0/ppo-shielded-seed0"


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "study")


def edit_header(folder, change):
    header = json.loads((folder / "run.json").read_text())
    change(header)
    (folder / "run.json").write_text(json.dumps(header))


def test_the_first_format_still_opens():
    stored = load_study(FIXTURE)
    assert not stored.failures
    assert len(stored.runs) == 6
    run = load_run(FIXTURE / RUN)
    assert (run.settings.method, run.settings.seed) == ("shielded", 0)
    assert sum(episode.length for episode in run.episodes["training"]) == run.training["steps"] == 2000


def test_a_later_format_asks_for_an_upgrade(study):
    edit_header(study / RUN, lambda header: header.update(format_version=3))
    with pytest.raises(ValueError, match="upgrade pcbf-gym"):
        load_study(study)


@pytest.mark.parametrize("name", ["run.json", "episodes.json", "traces.json"])
@pytest.mark.parametrize("content", [None, b"", b'{"format_version": 1, "sett', b"[]", b"{}"])
def test_a_damaged_run_is_named_and_the_others_are_read(study, name, content):
    path = study / RUN / name
    path.unlink() if content is None else path.write_bytes(content)
    stored = load_study(study)
    assert list(stored.failures) == [RUN]
    assert len(stored.runs) == 5


def test_what_a_kill_leaves_half_written_is_ignored(study):
    shutil.copytree(study / RUN, study / "PCBFLinear-v0/.ppo-shielded-seed2.0a1b2c3d.partial")
    assert len(load_study(study).runs) == 6


def test_folders_put_together_by_hand_never_mix_silently(study):
    shutil.copytree(study / RUN, study / f"{RUN} copy")
    with pytest.raises(ValueError, match="twice"):
        load_study(study)
    edit_header(study / f"{RUN} copy", lambda header: header["settings"].update(seed=7, steps=5))
    with pytest.raises(ValueError, match=r"mixes different studies.*steps=5"):
        load_study(study)


def test_saving_never_replaces_a_run(study):
    before = (study / RUN / "run.json").read_bytes()
    save_run(study / RUN, {"run.json": b"other"})
    assert (study / RUN / "run.json").read_bytes() == before


def test_file_names_are_portable_and_distinct():
    names = [file_name(name) for name in ("a:b", "a/b", "a_b", "../a", "a" * 300, "a" * 301)]
    assert len(set(names)) == len(names)
    assert all(len(name) < 100 and not set(name) & set("./:\\") for name in names)
