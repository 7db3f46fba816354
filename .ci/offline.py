"""Run a command in a new network namespace, where loopback is the only interface.

    python .ci/offline.py --required|--if-possible COMMAND [ARGUMENT ...]

It takes Linux, and either root or user namespaces. With --if-possible the command runs without one elsewhere.
"""

import ctypes
import fcntl
import os
import socket
import struct
import sys
from pathlib import Path

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000
SIOCSIFFLAGS, IFF_UP = 0x8914, 0x1


def leave_the_network() -> None:
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | (CLONE_NEWUSER if user else 0)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    if user:
        for name, text in ("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1"):
            Path("/proc/self", name).write_text(text)
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


def can_leave_the_network() -> bool:
    """Tried in a child, since an attempt that fails halfway cannot be undone."""
    if sys.platform != "linux":
        return False
    if (child := os.fork()) == 0:
        try:
            leave_the_network()
        except OSError:
            os._exit(1)
        os._exit(0)
    return os.waitpid(child, 0)[1] == 0


def main(arguments: list[str]) -> None:
    if len(arguments) < 2 or arguments[0] not in ("--required", "--if-possible"):
        sys.exit(__doc__)
    if can_leave_the_network():
        leave_the_network()
    elif arguments[0] == "--required":
        sys.exit("offline.py: this system does not allow a network namespace")
    os.execvp(arguments[1], arguments[1:])


if __name__ == "__main__":
    main(sys.argv[1:])
