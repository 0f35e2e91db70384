"""Recorded steps, replayed by the C alone: under the sanitizers, and on an emulated Cortex-M7."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.exported.library import HERE, STRICT, macro, run

ARM_TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_CORTEX_M7 = ("arm-none-eabi-gcc", "-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard")
_LINKING = ("-nostartfiles", "-T", HERE / "cortex_m7.ld", "-Wl,--gc-sections", "-I.")
_EMULATOR = ("qemu-system-arm", "-M", "mps2-an500", "-display", "none", "-nic", "none", "-semihosting")
_SANITIZERS = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")


class Answers(NamedTuple):
    statuses: np.ndarray
    instructions: np.ndarray
    stack_bytes: np.ndarray
    actions: np.ndarray


def _answers(folder: Path, steps: np.ndarray, *command: object) -> Answers:
    steps.tofile(folder / "steps.bin")
    run(*command, folder=folder)
    table = np.fromfile(folder / "answers.bin").reshape(len(steps), 3 + macro(folder, "INPUT_DIM"))
    return Answers(table[:, 0], table[:, 1], table[:, 2], table[:, 3:])


def sanitized(folder: Path, steps: np.ndarray, compiler: str = "cc", optimisation: str = "-O1") -> Answers:
    """AddressSanitizer misses an overrun into the next member of a struct, so each gets a guard after it."""
    guarded = folder / "guarded"
    guards: list[str] = []
    guarded.mkdir(exist_ok=True)

    def with_guards(struct: re.Match[str]) -> str:
        guards.extend(f"{struct[2]}.after_{name}" for name in re.findall(r"(\w+)\[\d+\];", struct[1]))
        return re.sub(r"(\w+)\[\d+\];", r"\g<0> double after_\1[8];", struct[0])

    header = (folder / "shield.h").read_text(encoding="utf-8")
    (guarded / "shield.h").write_text(re.sub(r"(?s)    struct {(.*?)} (\w+);", with_guards, header), "utf-8")
    (guarded / "shield.c").write_bytes((folder / "shield.c").read_bytes())
    (guarded / "guards.c").write_text(
        '#include <sanitizer/asan_interface.h>\n#include "shield.h"\n'
        "void before_reset(shield_t *s) { ASAN_UNPOISON_MEMORY_REGION(s, sizeof *s); }\n"
        "void after_reset(shield_t *s) {\n"
        + "".join(f"ASAN_POISON_MEMORY_REGION(s->{each}, 64);\n" for each in guards)
        + "}\nvoid start_gauges(void) {}\nvoid read_gauges(double *a, double *b) { *a = *b = 0.0; }\n"
    )
    sources = ("shield.c", "guards.c", HERE / "replay.c")
    run(
        compiler,
        optimisation,
        *_SANITIZERS,
        "-DWITH_MAIN",
        "-I.",
        *sources,
        "-lm",
        "-o",
        "replay",
        folder=guarded,
    )
    return _answers(guarded, steps, "./replay")


class CortexM7:
    def __init__(self, folder: Path, optimisation: str = "-Os") -> None:
        self._folder, self._compiler = folder, (*_CORTEX_M7, optimisation)
        run(*self._compiler, *STRICT, "-c", "shield.c", "-o", "cortex_m7.o", folder=folder)

    def self_test(self) -> str:
        return run(*self._emulated("shield_selftest.c"), folder=self._folder)

    def replay(self, steps: np.ndarray) -> Answers:
        return _answers(self._folder, steps, *self._emulated("-DWITH_MAIN", HERE / "replay.c"))

    def flash_and_data(self) -> tuple[int, int]:
        """In bytes, of the shield with all that it takes from newlib, and one `shield_t`."""
        (self._folder / "bare.c").write_text(
            '#include "shield.h"\nshield_t s;\nint entry(double *x, double *u, double *p)\n'
            "{ shield_reset(&s); return shield_filter(&s, x, u, p, u); }\n"
        )
        options = (*_LINKING, "--specs=nano.specs", "-Wl,--entry=entry", "-o", "bare.elf")
        run(*self._compiler, *options, "bare.c", "cortex_m7.o", "-lm", folder=self._folder)
        text, data, zeroed = map(int, run("arm-none-eabi-size", "bare.elf", folder=self._folder).split()[6:9])
        return text + data, data + zeroed

    def _emulated(self, *sources: object) -> tuple[object, ...]:
        sources = (*sources, HERE / "cortex_m7.c", "cortex_m7.o", "-lm")
        run(
            *self._compiler,
            *_LINKING,
            "--specs=rdimon.specs",
            *sources,
            "-o",
            "image.elf",
            folder=self._folder,
        )
        return (*_EMULATOR, "-icount", "shift=5", "-kernel", "image.elf")
