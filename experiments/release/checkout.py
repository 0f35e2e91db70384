"""A process that imports `pcbf_gym` from a given checkout, and calls what it is told to."""

import importlib
import logging
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parents[2]


class Checkout:
    """Its own examples and experiments come first too. Only this folder's files are always ours."""

    def __init__(self, root: Path) -> None:
        paths = os.pathsep.join([str(root.resolve()), str(HERE)])
        self._root = root
        self._process = subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self, name: str, *arguments: Any) -> Any:
        """`module.function` of this folder, or `.method` of the object that `module.Class` last made."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        pickle.dump((name, arguments), requests)
        requests.flush()
        try:
            return pickle.load(answers)
        except EOFError:
            raise RuntimeError(f"{name} failed in {self._root}: its error is above.") from None

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


def _serve() -> None:
    answers, held = os.fdopen(os.dup(1), "wb"), None
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what a page's code prints must not mix with the answers
    logging.getLogger("pcbf_gym").setLevel(logging.ERROR)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        name, arguments = pickle.load(sys.stdin.buffer)
        module, _, attribute = name.partition(".")
        target = getattr(importlib.import_module(module) if module else held, attribute)
        answer = target(*arguments)
        if isinstance(target, type):
            held, answer = answer, None
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
