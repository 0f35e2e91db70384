"""`pcbf-gym evaluate`: replay a saved agent."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="replay a saved agent, and save a GIF",
        description="Play a stored agent on the held-out episodes, with the shield on and off.",
    )
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        metavar="RUN",
        help="a run's folder, such as DIR/PCBFLinear-v0/ppo-shielded-seed0",
    )
    add("--episodes", type=int, metavar="N", help="(default: as many as the study used)")
    add("--shield", choices=("on", "off", "both"), default="both", help="(default: both)")
    add("--start", choices=("safe", "unsafe"), default="safe", help="where episodes begin (default: safe)")
    add(
        "--gif", type=Path, metavar="FILE", help="film the first three episodes, shielded unless --shield off"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from pcbf_gym.report.formats import to_text
    from pcbf_gym.report.tables import replay_table
    from pcbf_gym.training.extras import require_training_extra
    from pcbf_gym.training.study.stored.runs import load_run

    settings = load_run(args.folder).settings
    episodes = settings.eval_episodes if args.episodes is None else args.episodes
    if episodes < 1:
        raise ValueError(f"--episodes must be at least 1, got {episodes}")
    if args.gif and args.gif.suffix.lower() != ".gif":
        raise ValueError(f"--gif needs a file name that ends in .gif, got {args.gif}")
    require_training_extra()
    from pcbf_gym.training.study.evaluation import Phase
    from pcbf_gym.training.study.replay import replay

    sides = ("on", "off") if args.shield == "both" else (args.shield,)
    played = {
        side: replay(
            args.folder, Phase(side == "on", args.start), episodes, args.gif if side == sides[0] else None
        )
        for side in sides
    }
    print(to_text(replay_table(settings.label, played)))
    if args.gif:
        print(f"GIF: {args.gif}")
    return 0
