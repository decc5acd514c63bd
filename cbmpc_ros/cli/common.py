"""What the commands share."""

import sys
from argparse import Namespace
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Result:
    """A command's result for programs and, unless it is always JSON, for people."""

    data: Any
    text: str | None = None
    status: int = 0


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def overrides(options: Namespace, *flags: str) -> dict[str, Any]:
    """Return the config values that `--set` and the given flags state."""
    from cbmpc_ros.config.document import parse_assignments

    given = {flag: getattr(options, flag) for flag in ("prior_file", *flags)}
    return parse_assignments(options.set) | {k: v for k, v in given.items() if v is not None}
