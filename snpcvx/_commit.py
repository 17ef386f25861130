"""The git commit of this copy of snpcvx, which pins down a result where the version alone does not."""

import subprocess
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
_PATIENCE = 10
"""The seconds that git may take. A result is not worth holding up for its label."""


@cache
def commit(root: Path = _ROOT) -> str | None:
    """Return the commit of a checkout, or None for an installed copy, even one that lies in a user's repository.

    It ends in "+changes" if the package or the studies differ from that commit.
    """
    if not (root / ".git").exists():
        return None
    try:
        head = _git(root, "rev-parse", "--short", "HEAD")
        changes = _git(root, "status", "--porcelain", "--", "snpcvx", "studies")
    except (OSError, subprocess.SubprocessError):
        return None
    return head + "+changes" * bool(changes)


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    done = subprocess.run(command, cwd=root, capture_output=True, check=True, timeout=_PATIENCE)
    return done.stdout.decode(errors="replace").strip()
