"""Runs compose.yaml's services under bubblewrap, as near to a container as is possible without an engine.

Each has a root of its own that is read-only where compose.yaml says so, only its own mounts, its own processes and host
name, user 10001 and no capability. They share the host's network, on loopback. The host's /usr and Python stand in for
the base images, and a folder for a tmpfs, so that a health check sees the same one as its service.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

from tests.system.compose import ROOT, Compose, mounts_of

_BWRAP = shutil.which("bwrap")
_PYTHON = Path(sys.base_prefix)
_SYSTEM_PATH = f"{_PYTHON}/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_OF_ETC = ("hosts", "passwd", "group", "nsswitch.conf", "ld.so.cache", "login.defs")


@cache
def why_no_sandbox():
    if not _BWRAP:
        return "needs bubblewrap"
    trial = [_BWRAP, "--unshare-user", "--unshare-pid", "--ro-bind", "/", "/", "--proc", "/proc", "true"]
    tried = subprocess.run(trial, capture_output=True, text=True)
    return f"bubblewrap is refused here: {tried.stderr.strip()}" if tried.returncode else ""


def _read_only(*paths):
    return [word for path in paths for word in ("--ro-bind-try", path, path)]


def _base_image():
    system = _read_only("/usr", "/bin", "/sbin", "/lib", "/lib64", _PYTHON)
    return [*system, "--proc", "/proc", "--dev", "/dev", "--unshare-pid", "--die-with-parent", "--clearenv"]


def _variables(environment):
    return [word for key, value in environment.items() for word in ("--setenv", key, value)]


class Checkout:
    """The installed checkout in place of the image. In a user namespace, every file seems to belong to user 10001."""

    def __init__(self):
        self.environment = {"PATH": f"{sys.prefix}/bin:{_SYSTEM_PATH}"}
        self.files = _read_only(sys.prefix, ROOT / "proto", ROOT / "services", *(f"/etc/{name}" for name in _OF_ETC))
        self.user = "10001"

    def as_user(self, user):
        return ["--unshare-user", "--uid", user, "--gid", user, "--cap-drop", "ALL", "--"]

    def fill(self, volume, target):
        pass


class Image:
    """What the Dockerfile's own steps leave in a clean folder. It takes root, so that owners and modes are real."""

    def __init__(self, folder):
        self.environment, self.user, self._workdir = {"PATH": _SYSTEM_PATH}, "0", "/"
        self._folder, self._stages = folder, {}
        self._context = _build_context(folder / "context")
        text = re.sub(r"^#.*\n|\\\n", "", (ROOT / "deploy/Dockerfile").read_text(), flags=re.M)
        for step, _, rest in (line.partition(" ") for line in text.splitlines() if line):
            getattr(self, f"_{step.lower()}_step")(rest)
        own = [*(self.root / "etc").iterdir(), self.root / "opt"]
        self.files = [word for path in own for word in ("--ro-bind", path, Path("/", path.relative_to(self.root)))]

    def as_user(self, user):
        identity = ["--reuid", user, "--regid", user, "--clear-groups"]
        return ["--cap-add", "ALL", "--", "setpriv", *identity, "--no-new-privs", "--bounding-set", "-all"]

    def fill(self, volume, target):
        """An engine gives an empty volume the owner and mode of the image's folder, if there is one."""
        if (folder := self.root / target[1:]).is_dir() and not any(volume.iterdir()):
            os.chown(volume, folder.stat().st_uid, folder.stat().st_gid)
            shutil.copymode(folder, volume)

    def _from_step(self, rest):
        base, *_, name = [*rest.split(), "final"] if " AS " not in rest else rest.split()
        self.root = self._stages[name] = self._folder / name
        self._workdir = "/"
        if base in self._stages:
            shutil.copytree(self._stages[base], self.root)
            return
        assert base.startswith(f"python:{sys.version_info.major}.{sys.version_info.minor}."), "use the image's Python"
        for folder in ("etc", "tmp"):
            (self.root / folder).mkdir(parents=True)
        for file in filter(Path.exists, (Path("/etc", each) for each in _OF_ETC)):
            shutil.copy(file, self.root / "etc")

    def _workdir_step(self, rest):
        self._workdir = rest
        (self.root / rest[1:]).mkdir(parents=True)

    def _copy_step(self, rest):
        *sources, target = rest.split()
        origin = self._stages[sources.pop(0).removeprefix("--from=")] if rest.startswith("--from=") else self._context
        place = self.root / Path(self._workdir, target).relative_to("/")
        for source in (origin / each.lstrip("/") for each in sources):
            if source.is_dir():
                shutil.copytree(source, place, symlinks=True)
            else:
                shutil.copy(source, place)

    def _run_step(self, rest):
        """pip reaches its index as it does on the host. An engine's builder would lend it the network too."""
        network = _read_only("/etc/resolv.conf", "/etc/ssl") if "pip " in rest else []
        for_pip = {key: os.environ[key] for key in ("PIP_INDEX_URL", "PIP_CERT") if key in os.environ}
        sandbox = [_BWRAP, "--bind", self.root, "/", *_base_image(), *network, "--cap-add", "ALL"]
        sandbox += [*_variables(self.environment | for_pip), "--chdir", self._workdir]
        subprocess.run([*sandbox, "sh", "-c", rest], check=True)

    def _env_step(self, rest):
        for key, value in (each.split("=") for each in rest.split()):
            self.environment[key] = value.replace(f"${key}", self.environment.get(key, ""))

    def _user_step(self, rest):
        self.user = rest

    def _cmd_step(self, rest):
        """compose.yaml gives each service its command."""


def _build_context(folder):
    """.dockerignore leaves out everything but what it names."""
    first, *rules = (ROOT / ".dockerignore").read_text().split()
    assert first == "*"
    left_out = shutil.ignore_patterns(*(rule.removeprefix("**/") for rule in rules if not rule.startswith("!")))
    folder.mkdir(parents=True)
    for source in (ROOT / rule[1:] for rule in rules if rule.startswith("!")):
        if source.is_dir():
            shutil.copytree(source, folder / source.name, ignore=left_out)
        else:
            shutil.copy(source, folder)
    return folder


class Sandboxed(Compose):
    def __init__(self, folder, image, **options):
        super().__init__(folder, **options)
        self._image = image

    def _create(self, name):
        super()._create(name)
        service, root = self._service(name), self.folder / name
        (root / "tmp").chmod(0o1777)
        if service["image"].startswith("tiepoint:"):
            for _, target in mounts_of(service):
                self._image.fill((root / target[1:]).resolve(), target)

    def _localised(self, name, text):
        return self._on_loopback(name, text)

    def _command(self, name, command):
        service, root, image = self._service(name), self.folder / name, self._image
        mounts = [("--ro-bind", "/run/secrets")]
        temporary = [tmpfs.partition(":")[0] for tmpfs in service.get("tmpfs", ())]
        for volume, (_, target) in zip(service.get("volumes", ()), mounts_of(service), strict=True):
            mounts.append(("--ro-bind" if volume.endswith(":ro") else "--bind", target))
        # bubblewrap would make the folders above a mount for their owner alone.
        above = {str(folder) for _, target in mounts for folder in Path(target).parents}
        above |= {"/etc", *map(str, _PYTHON.parents)}
        return [
            *(_BWRAP, "--unshare-uts", "--hostname", name, "--chdir", "/"),
            *(word for folder in sorted(above - {"/"}) for word in ("--dir", folder)),
            # First, so that it does not hide a checkout that lies in the host's /tmp.
            *(word for target in temporary for word in ("--bind", root / target[1:], target)),
            *(*_base_image(), *image.files, *_variables(image.environment | self._environment(name))),
            *(word for how, target in mounts for word in (how, root / target[1:], target)),
            *(("--remount-ro", "/") if service["read_only"] else ()),
            *image.as_user(service.get("user", image.user)),
            *(self._localised(name, str(each)) for each in command),
        ]

    async def stop(self, child):
        """bubblewrap passes no signal on, so the service gets its own. It is the child of the sandbox's process 1."""
        if child.alive:
            with contextlib.suppress(OSError, IndexError):
                os.kill(_first_child(_first_child(child.process.pid)), signal.SIGTERM)
            child.stop_signal = 0  # Only wait, and kill it if it does not end.
            await child.stop(10)


def _first_child(pid):
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])
