"""Child processes that cannot outlive their parent, even when it is killed."""

import asyncio
import ctypes
import os
import pwd
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_CLONE_NEWUSER = 0x10000000
_LIBC = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None


@dataclass
class Child:
    """A program to run as a child process, and that process once it is started."""

    name: str
    command: Sequence[str | Path]
    environment: dict[str, str] = field(default_factory=dict)
    output: Path | None = None
    stop_signal: signal.Signals = signal.SIGTERM
    never_root: bool = False
    keep_fd: int | None = None
    process: "subprocess.Popen[bytes] | None" = None
    started_at: float = 0
    restarts: int = 0

    def start(self, *, piped: bool = False) -> "subprocess.Popen[bytes]":
        parent = os.getpid()
        as_nobody = self.never_root and os.geteuid() == 0

        def before_exec() -> None:
            if as_nobody:
                _become_nobody()
            if _LIBC:
                _LIBC.prctl(_PR_SET_PDEATHSIG, int(self.stop_signal), 0, 0, 0)
            if os.getppid() != parent:
                os._exit(1)

        if as_nobody:
            has_user_namespaces()  # Its answer is cached here, before the fork.
        output = self.output.open("ab") if self.output else None
        try:
            self.process = subprocess.Popen(
                self.command,
                env=os.environ | self.environment,
                cwd="/",
                preexec_fn=before_exec,
                # A terminal's Ctrl-C must reach only the parent, which stops its children in order.
                process_group=0,
                pass_fds=() if self.keep_fd is None else (self.keep_fd,),
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else output,
                stderr=output,
            )
        finally:
            if output:
                output.close()
        self.started_at = time.monotonic()
        return self.process

    @property
    def alive(self) -> bool:
        return self.process is not None and self.process.poll() is None

    async def wait(self) -> int | None:
        while self.alive:
            await asyncio.sleep(0.02)
        return self.process.returncode if self.process else None

    async def stop(self, patience_s: float = 4) -> None:
        if self.process and self.alive:
            self.process.send_signal(self.stop_signal)
            try:
                await asyncio.wait_for(self.wait(), patience_s)
            except TimeoutError:
                self.process.kill()
                await self.wait()

    def last_words(self) -> str:
        return " ".join(self.output.read_text(errors="replace").splitlines()[-3:]) if self.output else ""


@cache
def nobody() -> pwd.struct_passwd:
    return pwd.getpwnam("nobody")


@cache
def has_user_namespaces() -> bool:
    """Container runtimes often forbid them."""
    nobody()
    try:
        subprocess.run([sys.executable, "-S", "-c", ""], preexec_fn=_enter_user_namespace, check=True)
    except (subprocess.SubprocessError, OSError):
        return False
    return True


def _become_nobody() -> None:
    """PostgreSQL refuses root. In a user namespace it sees itself as nobody, yet root's private folders stay open."""
    if has_user_namespaces():
        _enter_user_namespace()
    else:
        os.setgroups([])
        os.setgid(nobody().pw_gid)
        os.setuid(nobody().pw_uid)


def _enter_user_namespace() -> None:
    uid, gid = os.geteuid(), os.getegid()
    if not _LIBC or _LIBC.unshare(_CLONE_NEWUSER):
        raise OSError("no user namespaces")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{nobody().pw_uid} {uid} 1")
    Path("/proc/self/gid_map").write_text(f"{nobody().pw_gid} {gid} 1")
