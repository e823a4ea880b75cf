"""The board's two disks: its card with Debian, and a kit with the sources and every wheel that they need."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from benchmarks.board.machine import WORK, qemu

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "f82bc61"
PACKAGES = {  # by a program of each
    "qemu-system-aarch64": "qemu-system-arm",
    "qemu-img": "qemu-utils",
    "debootstrap": "debootstrap",
    "mmdebstrap": "mmdebstrap",
    "fakeroot": "fakeroot",
    "mke2fs": "e2fsprogs",
    "depmod": "kmod",
    "cpio": "cpio",
    "nc.openbsd": "netcat-openbsd",
    "mosquitto": "mosquitto",
}
_PATH = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"


def _run(*command: str | Path, given: bytes | None = None) -> bytes:
    environment = os.environ | {"PATH": _PATH}
    return subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True, cwd=ROOT, env=environment).stdout


def _debian() -> Path:
    """It is kept until its recipe changes."""
    if missing := [package for program, package in PACKAGES.items() if not shutil.which(program, path=_PATH)]:
        raise RuntimeError(f"The board needs more of Debian's packages. Run: sudo apt-get install {' '.join(missing)}")
    recipe = Path(__file__).with_name("image.sh")
    used = WORK / "image.sh"
    image = WORK / "debian.qcow2"
    if not (used.exists() and used.read_text() == recipe.read_text()):
        WORK.mkdir(parents=True, exist_ok=True)
        used.unlink(missing_ok=True)
        _run("fakeroot", recipe, WORK)
        _run("qemu-img", "convert", "-O", "qcow2", WORK / "unpacked.img", image)
        (WORK / "unpacked.img").unlink()
        console = WORK / "first-boot.log"
        console.unlink(missing_ok=True)
        _run(*qemu(image, console, init="/first-boot"))
        if "The packages are set up." not in console.read_text(errors="replace"):
            raise RuntimeError(f"Debian could not set itself up: see {console}")
        shutil.copy(recipe, used)
    return image


def new_card(path: Path) -> Path:
    _run("qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", _debian(), path)
    return path


def pack_kit(folder: Path) -> Path:
    """Adds `first`, the first release; `current`, the working tree; and `wheels` to what the folder holds."""
    files = _run("git", "ls-files", "--cached", "--others", "--exclude-standard", "-z")
    archives = {
        "first": _run("git", "archive", FIRST_RELEASE),
        "current": _run("tar", "--create", "--null", "--ignore-failed-read", "--files-from=-", given=files),
    }
    for name, archive in archives.items():
        (folder / name).mkdir()
        _run("tar", "--extract", "--directory", folder / name, given=archive)
        settings = tomllib.loads((folder / name / "pyproject.toml").read_text())
        _run(
            *(sys.executable, "-m", "pip", "download", "--quiet", "--dest", folder / "wheels", "--only-binary=:all:"),
            *("--python-version=3.11", "--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"),
            *("--constraint", folder / name / "constraints.txt"),
            *settings["project"]["dependencies"],
            *settings["build-system"]["requires"],
        )
    kit = folder.with_suffix(".img")
    _run("mke2fs", "-q", "-F", "-t", "ext4", "-d", folder, kit, "400M")
    return kit
