"""How much memory this process may spend on keeping rows between passes."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

HELD_SHARE = 0.25  # rows are held twice while they are encoded, and the learner needs room too
ASSUMED_BYTES = 2**30  # where the system tells nothing
PROC = Path("/proc")
# For each type of mount: the files of a group's limits and of its use, and the use that the kernel can take back.
CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", "inactive_file", "active_file"),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file", "total_active_file"),
}


def holding_budget() -> int:
    return int(HELD_SHARE * available_bytes())


def available_bytes() -> int:
    """Return the least of what the machine, each enclosing control group and `ulimit -v` leave."""
    return max(0, min(_machine_bytes(), *_cgroup_bytes(), _address_space_bytes()))


def _counts(path: Path) -> dict[str, int]:
    return {name: int(count) for name, count in re.findall(r"(?m)^(\w+):?\s+(\d+)", path.read_text(errors="replace"))}


def _machine_bytes() -> int:
    with suppress(OSError, KeyError):
        return 1024 * _counts(PROC / "meminfo")["MemAvailable"]
    with suppress(AttributeError, OSError, ValueError):  # macOS tells only the total
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 4
    return ASSUMED_BYTES


def _address_space_bytes() -> int:
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        with suppress(OSError, KeyError):
            if limit != resource.RLIM_INFINITY:
                return limit - 1024 * _counts(PROC / "self/status")["VmSize"]
    return sys.maxsize


def _cgroup_bytes() -> Iterator[int]:
    for kind, folder in _cgroups():
        limits, usage, *reclaimable = CGROUP_FILES[kind]
        for name in limits:
            with suppress(OSError, ValueError):  # no limit is a missing file, or the word max
                left = int((folder / name).read_text()) - int((folder / usage).read_text())
                counts = _counts(folder / "memory.stat")
                yield left + sum(counts.get(cache, 0) for cache in reclaimable)


def _cgroups() -> Iterator[tuple[str, Path]]:
    """Yield the folders of this process's groups and of those above them, each with the type of its mount."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = Path(path)
        for line in (PROC / "self/mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = line.partition(" - ")
            root, point = mount.split()[3:5]
            kind = system.split()[0]
            if kind in groups:
                # A container's mount starts at its own group.
                within = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
                yield from ((kind, point / step) for step in (within, *within.parents))
