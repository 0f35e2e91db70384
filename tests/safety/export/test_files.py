"""The exported folder, as an embedded engineer meets it."""

import re
import shutil

import casadi as ca
import numpy as np
import pytest

from experiments.exported.library import STRICT, macro, run
from experiments.exported.targets import ARM_TOOLS, CortexM7
from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, plants
from pcbf_gym.cli import main
from pcbf_gym.safety.export import files
from tests import needs

FILES = ["Makefile", "shield.c", "shield.h", "shield_example.c", "shield_selftest.c"]
BOX = Polytope.box(-1, 1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def safety():
    return SafetyFilter(
        plants.linear().replace(name='a */ "plant" \\', state_names=["θ /* ??/", "$x\n#error"])
    )


@pytest.fixture(scope="module")
def exported(safety, tmp_path_factory):
    safety.export_c(folder := tmp_path_factory.mktemp("export") / "new" / "folder")
    return folder


@pytest.fixture
def folder(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "copy")


def test_the_header_is_the_manual(exported):
    assert sorted(contents(exported)) == FILES
    header = (exported / "shield.h").read_text(encoding="utf-8")
    assert re.search(r'x\[0\] "θ / \* \? \?/" +from -1 to 1\n', header) and "from -1.5 to 1.5" in header
    assert "horizon of 10 steps, and end in the given ellipsoid (invariance proved)" in header
    assert [macro(exported, f"{each}_DIM") for each in ("STATE", "INPUT", "PARAMETER")] == [2, 1, 0]


@needs.programs("make", "cc", "c++", "nm")
def test_it_builds_strictly_keeps_no_globals_and_links_beside_another_from_cpp(folder):
    tank = Plant.discrete(
        lambda x, u: [x[0] + 0.1 * u[0]], state_set=BOX, input_set=FiniteSet([[-1], [0], [1]])
    )
    tank.save(folder / "tank.json")
    assert main(["export", str(folder / "tank.json"), "--out", str(folder), "--name", "Tank2"]) == 0
    printed = run("make", "all", "test", folder=folder)
    assert sorted(re.findall(r"(\w+): \d+ passed, 0 failed", printed)) == ["Tank2", "shield"]
    assert re.fullmatch(
        r"status 0\nu\[0\]: proposed (\S+), applied (?!\1\n)\S+\n", run("./shield_example", folder=folder)
    )

    symbols = re.findall(r"(\w) _?(\S+)$", run("nm", "shield.o", folder=folder), re.MULTILINE)
    assert {name for kind, name in symbols if kind not in "trsU"} == {"shield_filter", "shield_reset"}
    allowed = r"mem(cpy|move|set)|sqrt|bzero|.*(_chk|stack_chk.*|GLOBAL_OFFSET_TABLE_)"
    assert not [name for kind, name in symbols if kind == "U" and not re.fullmatch(allowed, name)]

    (folder / "both.cpp").write_text(
        '#include <cstdio>\n#include "shield.h"\n#include "Tank2.h"\nshield_t one; Tank2_t other;\n'
        "int main() { double x[] = {0.5, 0.0}, level = 0.95, u = 1.5, v = 1.0;\n"
        "int mask[TANK2_ACTION_COUNT];\n"
        "shield_reset(&one); Tank2_reset(&other); Tank2_safe_actions(&other, &level, NULL, mask);\n"
        "shield_filter(&one, x, &u, NULL, &u); Tank2_filter(&other, &level, &v, NULL, &v);\n"
        'std::printf("%.3f %g %d%d%d %zu", u, v, mask[0], mask[1], mask[2], sizeof one); }\n'
    )
    run("c++", *STRICT[1:], "both.cpp", "shield.o", "Tank2.o", "-o", "both", folder=folder)
    *answers, size = run("./both", folder=folder).split()
    assert answers == ["0.500", "0", "110"]
    assert f"RAM: {int(size):,} bytes" in (folder / "shield.h").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "compiler", [pytest.param(each, marks=needs.programs(each)) for each in ("gcc", "clang")]
)
def test_a_compiler_has_no_warning_and_refuses_fast_math(compiler, exported):
    run(compiler, *STRICT, "-O2", "-fsyntax-only", *FILES[1:2], *FILES[3:], folder=exported)
    for flag in ("-ffast-math", "-Ofast", "-ffinite-math-only"):
        with pytest.raises(RuntimeError, match="Compile this file without -ffast-math"):
            run(compiler, flag, "-E", "-o", "/dev/null", "shield.c", folder=exported)


@needs.programs(*ARM_TOOLS)
def test_the_self_test_passes_on_a_cortex_m7_within_the_stack_that_the_header_gives(folder):
    target = CortexM7(folder)
    assert re.fullmatch(r"shield: \d+ passed, 0 failed\n", target.self_test())
    answers = target.replay(np.array([[1, 0.5, 0.0, 1.5], [1, 1.5, 0.0, 1.5], [1, 30.0, 30.0, 0.0]]))
    assert answers.statuses.tolist() == [0, 1, 2]
    assert 0 < answers.stack_bytes.max() <= macro(folder, "STACK_BYTES")


@needs.programs("cc")
def test_the_self_test_notices_a_wrong_action(folder):
    code = (folder / "shield.c").read_text(encoding="utf-8")
    (folder / "shield.c").write_text(code.replace("return (double)rounded;", "return 0.99 * rounded;"))
    run("cc", "shield.c", "shield_selftest.c", "-lm", "-o", "selftest", folder=folder)
    with pytest.raises(RuntimeError, match=r"passed, [1-9]\d* failed"):
        run("./selftest", folder=folder)


def test_exporting_again_gives_the_same_bytes_and_replaces_only_its_own_files(
    safety, exported, folder, caplog
):
    theirs = {"main.c": b"mine", "Makefile": b"all:\n\xff"}
    for name, text in theirs.items():
        (folder / name).write_bytes(text)
    (folder / "shield.c").write_bytes((folder / "shield.c").read_bytes()[:200])
    safety.filter([1.5, 0.0], [1.5])  # what it has done makes no difference
    safety.export_c(str(folder))
    assert contents(folder) == contents(exported) | theirs
    assert "Makefile is not from an earlier export" in caplog.text


def test_a_file_in_the_way_loses_nothing(tmp_path):
    wanted = [files.File(name, "new", is_needed=True) for name in ("shield.c", "shield.h")]
    (tmp_path / "shield.h").write_text("mine")
    with pytest.raises(FileExistsError, match=r"shield\.h is not from an earlier export"):
        files.write(tmp_path, wanted)
    with pytest.raises(OSError, match=r"Cannot write into .* Choose another folder"):
        files.write(tmp_path / "shield.h", wanted)
    assert contents(tmp_path) == {"shield.h": b"mine"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(
            ({"name": name}, "must be a C identifier")
            for name in ("", "2nd", "a b", "../a", "θ", "a\n", "_a", None)
        ),
        *(({"name": name}, "belongs to C's library") for name in ("math", "size", "uint8")),
        *(({"forecast_rows": rows}, "whole number from 1") for rows in (0, 1.0, True, 10**6)),
        ({"name": "shield_selftest"}, "would clash"),
        ({"forecast_rows": 2}, "no parameters to forecast"),
    ],
)
def test_a_bad_argument_is_named(safety, arguments, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        safety.export_c(tmp_path / "out", **arguments)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "reference"}, "backend='reference' needs the reference solvers"),
        ({"slack_norm": 1}, "slack_norm needs the reference solvers"),
        ({"time_limit": 0.01}, "time_limit needs a clock"),
        ({}, "does not compile, as with a lookup table"),
    ],
)
def test_what_runs_only_in_python_is_refused_with_the_reason(options, words, tmp_path):
    push = (lambda u: u) if options else ca.interpolant("push", "linear", [[-2, 0, 2]], [-1, 0, 3])
    plant = Plant.discrete(lambda x, u: [x[0] + 0.1 * push(u[0])], state_set=BOX, input_set=BOX, horizon=3)
    with pytest.raises(ValueError, match=f"cannot be exported as C: .*{words}"):
        SafetyFilter(plant, **options).export_c(tmp_path / "out")
    assert not contents(tmp_path)
