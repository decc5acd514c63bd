"""The errors that a user is shown as a message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class CbmpcError(Exception):
    """A failure whose message, `str(error)`, says what happened and how to mend it.

    Attributes:
        exit_status: What `cbmpc` and the nodes exit with: 1.
    """

    exit_status = 1


class InputError(CbmpcError):
    """A mistake in a file, an argument or a task. The message names the place where that is known.

    Attributes:
        exit_status: What `cbmpc` and the nodes exit with: 2.
    """

    exit_status = 2


def nearest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that points from a wrong name to the nearest valid one.

    Args:
        name: What the user wrote.
        valid: What would have been right. If none of them is near, the first 20 are listed.
    """
    names = list(valid)
    close = get_close_matches(name, names, 1, 0.5) or get_close_matches(name.lower(), names, 1, 0.5)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
