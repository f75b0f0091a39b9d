"""Files that only their owner may read, and locks on them."""

import fcntl
import os
from pathlib import Path


def write_privately(path: Path, content: bytes, draft_suffix: str) -> Path:
    """For the owner alone. All or nothing, even if the power fails."""
    draft = path.with_name(f"{path.name}.{draft_suffix}")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return draft.replace(path)


def try_lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
