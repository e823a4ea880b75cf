"""Open pandapower's JSON and Excel files, and CGMES, through pandapower itself."""

import contextlib
import json
import logging
import re
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from agent.errors import InputError, missing_extra, some
from agent.files.networks.native import MOST_NETWORK_BYTES
from agent.files.text import open_bytes, read_text

MOST_UNPACKED_NET_BYTES = 512 * 2**20
_CLASS = re.compile(rb"<cim:(\w+)\s+rdf:ID=")
#: pandapower would take all of these as balanced, and on three phases.
_BY_PHASE = re.compile(
    rb"<cim:(ACLineSegmentPhase|EnergyConsumerPhase|PerLengthPhaseImpedance|SwitchPhase|TransformerTank)\b"
    rb"|(PhaseCode\.(?!ABCN?\"|N\"|none\")\w+)\""
)


@contextlib.contextmanager
def quietly() -> Iterator[Any]:
    """pandapower, without its advice to programmers."""
    try:
        import pandapower
    except ImportError:
        raise missing_extra("pandapower") from None
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield pandapower
    finally:
        logging.disable(before)


@contextlib.contextmanager
def _reading(path: Path, remedy: str) -> Iterator[Any]:
    with quietly() as pandapower:
        try:
            yield pandapower
        except InputError:
            raise
        except ImportError:
            raise missing_extra("pandapower") from None
        except Exception as error:  # pandapower has no error type of its own for a bad file
            raise InputError(f"{path}: pandapower cannot read this: {str(error).rstrip('.')}. {remedy}.") from None


def is_pandapower_json(path: Path) -> bool:
    """A file that is no JSON at all is an error."""
    try:
        data = json.loads(read_text(path, MOST_NETWORK_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error}). Save it again with pandapower.to_json.") from None
    return isinstance(data, dict) and data.get("_class") == "pandapowerNet"


def from_json(path: Path) -> Any:
    with _reading(path, "Save it again with pandapower.to_json") as pandapower:
        return pandapower.from_json_string(read_text(path, MOST_NETWORK_BYTES), convert=True)


def from_excel(path: Path) -> Any:
    remedy = "Only a workbook from pandapower.to_excel is read; save other sheets as lines.csv and customers.csv"
    with _reading(path, remedy) as pandapower:
        with _archive(path):
            import openpyxl
        with contextlib.closing(openpyxl.load_workbook(path, read_only=True)) as workbook:
            if "bus" not in workbook.sheetnames:
                raise ValueError("it has no sheet 'bus'")
        return pandapower.from_excel(str(path))


@contextlib.contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_NET_BYTES:
                raise InputError(
                    f"{path}: it unpacks to over {MOST_UNPACKED_NET_BYTES >> 20} MiB. Export a smaller part."
                )
            yield archive
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: the archive is damaged: {error}. Copy or export it again.") from None


def profiles_in(path: Path) -> list[bytes]:
    """The XML of an archive or a folder; or of one file, with those beside it that differ only in their profile."""
    if path.suffix.lower() == ".zip":
        with _archive(path) as archive:
            return [archive.read(name) for name in archive.namelist() if name.lower().endswith(".xml")]

    def model(file: Path) -> str:
        return re.sub(r"(?i)(?<![a-z])(eq|tp|ssh|sv|gl|dl|sc|op)(_?bd)?(?![a-z])", "", file.stem)

    folder = path if path.is_dir() else path.parent
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() == ".xml")
    if not path.is_dir():
        files = [file for file in files if model(file) == model(path)]
    found = []
    for file in files:
        with open_bytes(file, MOST_UNPACKED_NET_BYTES) as opened:
            found.append(opened.read())
    return found


def is_cgmes(profiles: Sequence[bytes]) -> bool:
    return any(b"iec.ch/TC57" in text[:10_000] for text in profiles)


def from_cgmes(path: Path, profiles: Sequence[bytes]) -> tuple[Any, list[str]]:
    """Also returns the classes that pandapower passes over."""
    if any(b"<!DOCTYPE" in text or b"<!ENTITY" in text for text in profiles):
        raise InputError(f"{path}: it declares XML entities, which CGMES has no use for. Export it again.")
    by_phase = {(kind or code).decode() for text in profiles for kind, code in _BY_PHASE.findall(text)}
    if by_phase:
        raise InputError(
            f"{path}: it describes single phases ({some(sorted(by_phase))}), and pandapower would read it as balanced. "
            "Export it for OpenDSS, or as lines.csv and customers.csv."
        )
    version = "3.0" if any(b"/CIM100" in text[:10_000] for text in profiles) else "2.4.15"
    remedy = "CGMES needs at least its EQ and SSH profiles, together in a zip archive or a folder"
    with _reading(path, remedy), tempfile.TemporaryDirectory() as folder:
        from pandapower.converter.cim.cim2pp.from_cim import from_cim
        from pandapower.converter.cim.cim_classes import CimParser

        files = [Path(folder, f"{k}.xml") for k in range(len(profiles))]
        for file, text in zip(files, profiles, strict=True):
            file.write_bytes(text)
        net = from_cim([str(file) for file in files], cgmes_version=version, ignore_errors=False)
        if not len(net.bus):
            raise ValueError("it holds no buses")
        known = {name for tables in CimParser(cgmes_version=version).cim.values() for name in tables}
    classes = Counter(name.decode() for text in profiles for name in _CLASS.findall(text))
    return net, [f"{count} {name}" for name, count in classes.items() if name not in known]
