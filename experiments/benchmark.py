"""`pcbf-gym bench` at three times its default length, for steadier figures.

Run it on an idle machine. Further arguments go to the command.
"""

import sys

from pcbf_gym import cli

if __name__ == "__main__":
    raise SystemExit(cli.main(["bench", "--length", "3", "--out", "runs/bench.md", *sys.argv[1:]]))
