"""Ending a session of processes. A killed process cannot clean up, so this also runs as a small program of its own.

It is then told of each session as it begins and, negated, as it ends, and ends those that are left when its input
closes. It imports nothing of snpcvx, so that it starts at once.
"""

import os
import signal
import sys
from contextlib import suppress


def _end_group(leader: int) -> None:
    with suppress(OSError):
        os.killpg(leader, signal.SIGKILL)


def end_session(leader: int) -> None:
    """Also end the groups that were formed within the session, as by `timeout`, where the system lists processes."""
    _end_group(leader)
    for name in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else ()):
        with suppress(OSError):
            if os.getsid(int(name)) == leader:
                _end_group(os.getpgid(int(name)))


if __name__ == "__main__":
    sessions: set[int] = set()
    for number in filter(None, map(int, sys.stdin)):
        (sessions.add if number > 0 else sessions.discard)(abs(number))
    for session in sessions:
        end_session(session)
