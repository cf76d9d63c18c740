"""The cores and memory that this process may use, a container's limits included."""

import math
import os
from functools import cache
from pathlib import Path

from fastarray.errors import InputError

_CGROUP = Path("/sys/fs/cgroup")
_MEMINFO = Path("/proc/meminfo")
_ALWAYS_AVAILABLE = 2**26  # smaller requests are not worth a look at the system


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _entry(path: Path, key: str) -> int | None:
    words = _words(path)
    return int(words[words.index(key) + 1]) if key in words else None


@cache
def machine_cores() -> int:
    """The cores that this process can keep busy."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    quota = _words(_CGROUP / "cpu.max") or (
        _words(_CGROUP / "cpu/cpu.cfs_quota_us") + _words(_CGROUP / "cpu/cpu.cfs_period_us")
    )
    if len(quota) == 2 and quota[0].isdigit():
        cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def usable_cores() -> int:
    """The default thread count. Process pools such as joblib's set the variables it obeys."""
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdigit() and int(setting) > 0:
            return min(int(setting), machine_cores())
    return machine_cores()


def available_memory() -> float:
    """Bytes that can still be allocated; infinite where the system does not say."""
    free_kib = _entry(_MEMINFO, "MemAvailable:")
    if free_kib is not None:
        available = 1024.0 * free_kib
    elif hasattr(os, "sysconf"):
        available = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    else:
        available = math.inf
    for folder, limit_file, usage_file, reclaimable in (
        (_CGROUP, "memory.max", "memory.current", "inactive_file"),
        (
            _CGROUP / "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ):
        limit, usage = _words(folder / limit_file), _words(folder / usage_file)
        if limit and usage and limit[0].isdigit():
            cached = _entry(folder / "memory.stat", reclaimable) or 0
            available = min(available, max(int(limit[0]) - int(usage[0]) + cached, 0))
    return available


def fits_in_memory(n_bytes: float) -> bool:
    """Whether `n_bytes` more can be allocated."""
    return n_bytes <= _ALWAYS_AVAILABLE or n_bytes <= available_memory()


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:.0f} MB"


def memory_error(n_bytes: float, what: str, advice: str) -> InputError:
    """The refusal of work that cannot fit."""
    return InputError(
        f"{what} needs about {_size(n_bytes)} of memory, and "
        f"{_size(available_memory())} is available. {advice}"
    )


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit, before any of it is done."""
    if not fits_in_memory(n_bytes):
        raise memory_error(n_bytes, what, advice)
