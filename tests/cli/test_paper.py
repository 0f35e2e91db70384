import csv
import json

import matplotlib
import numpy as np
import pytest
from PIL import Image

from pcbf_gym.analysis.figures import paper
from pcbf_gym.cli import main

# Computed without this project's code.
LINEAR = {"maximal": 3.625, "pcbf": 3.625, "tightened_0.005": 3.620, "tightened_0.05": 3.573}
NONLINEAR = {"maximal": 0.173, "pcbf": 0.173, "handcrafted": 0.0100}


def test_the_figures_and_numbers(tmp_path, capsys, monkeypatch):
    for name, smaller in {"_KERNEL_POINTS": 151, "_CONTOUR_POINTS": 7, "_HORIZONS": (1, 4, 10)}.items():
        monkeypatch.setattr(paper, name, smaller)
    out, settings = tmp_path / "new" / "folder", matplotlib.rcParams.copy()
    assert main(["paper", "--out", str(out)]) == 0
    assert matplotlib.rcParams["font.family"] == settings["font.family"]
    assert "linear.maximal" in capsys.readouterr().out

    assert json.loads((out / "numbers.json").read_text()) == {
        **{f"linear.{name}": pytest.approx(area, rel=1e-3) for name, area in LINEAR.items()},
        **{f"nonlinear.{name}": pytest.approx(area, rel=2e-2) for name, area in NONLINEAR.items()},
    }
    pictures = sorted(out.glob("*.png"))
    assert [picture.name[0] for picture in pictures] == list("12345")
    for picture in pictures:
        with Image.open(picture) as image:
            assert image.width >= 1500
            assert np.asarray(image.convert("L")).std() > 10
        pdf = picture.with_suffix(".pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf

    rows = list(csv.DictReader((out / "horizons.csv").read_text().splitlines()))
    for plant in ("linear", "nonlinear"):
        *shares, automatic = (float(row["share"]) for row in rows if row["plant"] == plant)
        assert shares[0] < 0.6
        assert np.diff(shares).min() > -1e-3
        assert [shares[-1], automatic] == pytest.approx([1, 1], abs=0.01)


def test_a_folder_that_cannot_be_made_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "--out", str(tmp_path / "file")]) == 2
    assert "file" in capsys.readouterr().err
