"""How much memory there is."""

import os
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from qpat_fem.base.parallel import Comm

_CGROUPS = Path("/sys/fs/cgroup")


def available_memory(comm: Comm) -> int:
    """The bytes that all ranks together can use, where each needs as much as the others."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    held = node.allreduce(psutil.Process().memory_info().rss)
    own = min([psutil.virtual_memory().available + held, *_container_limits()]) // node.size
    node.Free()
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        own = min(own, limit)
    return int(comm.allreduce(own, op=MPI.MIN)) * comm.size


def gigabytes(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.2f} GB"


def _container_limits() -> list[int]:
    """What a container or a batch system allows this process and the groups above it."""
    groups = Path("/proc/self/cgroup")
    lines = groups.read_text().splitlines() if groups.exists() else []
    files = [
        _CGROUPS / controller / os.path.relpath(folder, "/") / name
        for _, controller, path in (line.split(":", 2) for line in lines)
        if controller in ("", "memory")
        for folder in (Path(path), *Path(path).parents)
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]
