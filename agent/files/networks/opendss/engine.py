"""Run a model in OpenDSS, which writes nothing into the user's folders."""

import contextlib
import re
import shutil
import tempfile
import weakref
from pathlib import Path, PureWindowsPath
from typing import Any

from agent.errors import InputError, missing_extra, some

HIGHEST_FUNDAMENTAL = 65.0  # hertz
#: Commands that show or write results, and leave the circuit as it is.
_REPORTS = {"show", "export", "dump", "plot", "visualize", "fileedit", "alignfile", "vdiff", "cvrtloadshapes"}
_REPORTS |= {"exportoverloads", "exportvviolations", "di_plot", "comparecases", "yearlycurves", "top"}
_REPORTS |= {"_showcontrolqueue"}
#: Commands that write scripts, which the model may go on to run; each with the option that says where.
_WRITERS = {"save": b"dir", "distribute": b"file", "rephase": b"scriptfilename"}
_USUAL_NAMES = {"distribute": b"DistGenerators.dss", "rephase": b"RephaseEditScript.dss"}
_SCRIPTS = ("redirect", "compile")
_MAPS = ("buscoords", "latlongcoords")
_VALUE = rb"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^\s,]+)"""
_COMMAND = re.compile(rb"""[ \t]*["']?(\w+)["']?(?![ \t]*=)(?:[ \t,]+(?:\w+[ \t]*=)?|$)((?:"[^"]*"|[^!])*)""")
_PROPERTY = re.compile(
    rb"""(?i)(\b(?:\w*file|csv\w*|sng\w*|dbl\w*|pq\w*)[ \t]*=[ \t]*)("[^"]+"|'[^']+'|[^\s"'()\[\],]+)"""
)
_DATA_PATH = re.compile(rb"(?i)\bda(?:t|ta|tap|tapa|tapat|tapath)?[ \t]*=[ \t]*" + _VALUE)
_CASE_NAME = re.compile(rb"(?i)\bcase(?:name)?[ \t]*=[ \t]*" + _VALUE)
_BEFORE_COMMENT = re.compile(rb"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|(?!//)[^!])*""")
_VARIABLE = re.compile(rb"(@\w+)[ \t]*=[ \t]*" + _VALUE)


def _without_comment(text: bytes) -> bytes:
    found = _BEFORE_COMMENT.match(text)
    return found[0].strip() if found else text


def compile_model(path: Path, *, frequency: float | None = None) -> tuple[Any, list[str]]:
    """Run the model in a fresh OpenDSS engine, and return the engine with notes for the user."""
    try:
        import opendssdirect
    except ImportError:
        raise missing_extra("opendss") from None
    executive = opendssdirect.Executive
    commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
    with tempfile.TemporaryDirectory() as folder:
        scripts = _Scripts(Path(folder), commands)
        try:
            dss, notes = _run(opendssdirect, scripts.to_run(path.resolve()), frequency)
        except (opendssdirect.DSSException, UnicodeError) as error:
            cause = " ".join(scripts.in_own_names(str(error)).split())
            raise InputError(f"{path}: OpenDSS cannot run this model: {cause} Correct it and import again.") from None
    return dss, scripts.notes + notes


def _run(opendssdirect: Any, path: Path, frequency: float | None) -> tuple[Any, list[str]]:
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    # A solution writes files of its own accord, as for harmonics, and may do so for as long as the engine lives.
    results = tempfile.mkdtemp(prefix="opendss-")
    weakref.finalize(dss, shutil.rmtree, results, ignore_errors=True)
    dss.Basic.DataPath(results)
    dss.Text.Command(f"set DefaultBaseFrequency={frequency or 60}")
    dss.Text.Command(f'redirect "{path}"')
    dss.Vsources.First()
    source = dss.Vsources.Frequency()
    if dss.Solution.Frequency() > HIGHEST_FUNDAMENTAL:  # the script ended on a study of harmonics
        dss.Text.Command("set mode=snapshot")
        dss.Solution.Frequency(source)
    solved = dss.Solution.Frequency()
    if source != solved and frequency is None:
        note = f"the model sets {solved:g} Hz after creating its circuit; read it again at {solved:g} Hz"
        return _run(opendssdirect, path, solved)[0], [note]
    dss.Solution.BuildYMatrix(2, True)
    return dss, []


class _Scripts:
    """Copies of a model's scripts, line for line, which name each file by its full path.

    They make no reports, and never move OpenDSS's data path, where it writes. They find their files as Windows does,
    and do without a missing map.
    """

    def __init__(self, folder: Path, commands: list[str]) -> None:
        """`commands` are in OpenDSS's own order, in which an abbreviation stands for the first that it fits."""
        self._folder = folder
        self._commands = commands
        self._originals: dict[Path, Path] = {}  # by copy
        self._open: list[Path] = []  # the scripts that are being copied, outermost first
        self._directory = Path()  # where OpenDSS would now look for files
        self._variables: dict[bytes, bytes] = {}
        self._written: set[str] = set()  # the names of the scripts and folders that the model writes
        self._respelled: list[str] = []
        self._missing_maps: list[str] = []

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._respelled:
            notes.append(f"found {some(self._respelled)} under another letter case, or with / for \\")
        if self._missing_maps:
            notes.append(f"the coordinates in {some(self._missing_maps)} are missing, and are done without")
        return notes

    def in_own_names(self, text: str) -> str:
        for copy, original in self._originals.items():
            text = text.replace(str(copy), str(original))
        return text

    def to_run(self, script: Path) -> Path:
        if script.resolve() in self._open:
            raise InputError(f"{self._open[-1]}: it runs {script.name} again, without end. Remove that line.")
        try:
            text = script.read_bytes()
        except OSError as error:
            raise InputError(f"{script} cannot be read: {error.strerror}. Check the file.") from None
        if text.startswith((b"\xff\xfe", b"\xfe\xff")):
            text = text.decode("utf-16", errors="replace").encode()
        copy = self._folder / f"{len(self._originals)}.dss"
        self._originals[copy] = script
        self._open.append(script.resolve())
        self._directory = script.parent
        lines = []
        in_comment = False
        for line in text.removeprefix(b"\xef\xbb\xbf").splitlines():
            if line.startswith(b"/*"):
                in_comment = True
            lines.append(line if in_comment else self._line(line))
            if b"*/" in line:
                in_comment = False
        copy.write_bytes(b"\n".join(lines) + b"\n")
        self._open.pop()
        return copy

    def _line(self, line: bytes) -> bytes:
        if line.lstrip().startswith((b"!", b"//")):
            return line
        found = _COMMAND.match(line)
        command = self._command(found[1].decode().lower()) if found else None
        argument = found[2].split(b" //")[0].strip() if found else b""
        if b"//" in argument and not self._file(argument):  # a path may have two slashes too
            argument = _without_comment(argument)
        if command in _REPORTS:
            return b""
        if command in _WRITERS:
            return self._writer_line(command, _without_comment(line))
        if command == "cd":
            self._change_directory(argument)
            return b""
        if command in _SCRIPTS:
            return self._script_line(command, argument)
        if command in (*_MAPS, "uuids"):
            return self._table_line(command, argument)
        if command == "var":
            self._variables |= {name.lower(): value for name, value in _VARIABLE.findall(line)}
        if command in ("set", "solve"):
            for folder in _DATA_PATH.findall(line.split(b"!")[0]):
                self._change_directory(folder)
            line = _CASE_NAME.sub(b"", _DATA_PATH.sub(b"", line))  # the case names a folder of results
        return _PROPERTY.sub(self._property, line)

    def _command(self, word: str) -> str | None:
        if word in self._commands:
            return word
        return next((command for command in self._commands if command.startswith(word)), None)

    def _change_directory(self, written: bytes) -> None:
        """One that does not exist was meant for results, or is of another computer."""
        for folder in (self._path(written), Path(self._name(written)).absolute()):
            with contextlib.suppress(OSError):
                if folder.is_dir():
                    self._directory = folder
                    return

    def _writer_line(self, command: str, line: bytes) -> bytes:
        """It writes among the copies. `save` without a folder is only a report."""
        option = re.compile(rb"(?i)\b%s[ \t]*=[ \t]*" % _WRITERS[command] + _VALUE)
        stated = option.search(line)
        written = stated[1] if stated else _USUAL_NAMES.get(command)
        if written is None or (command == "save" and b"circuit" not in line.lower()):
            return b""
        name = PureWindowsPath(self._name(written)).name.lower()
        self._written.add(name)
        return option.sub(b"", line) + b' %s="%s"' % (_WRITERS[command], bytes(self._folder / f"written-{name}"))

    def _script_line(self, command: str, argument: bytes) -> bytes:
        """After `compile`, OpenDSS goes on in the folder of that script."""
        parts = PureWindowsPath(self._name(argument).lower()).parts
        if parts and parts[-1] in self._written:
            return b'redirect "%s"' % bytes(self._folder / f"written-{parts[-1]}")
        if len(parts) > 1 and parts[-2] in self._written and parts[-1] == "master.dss":
            return b'redirect "%s"' % bytes(self._folder / f"written-{parts[-2]}" / "Master.dss")
        script = self._file(argument) or self._file(argument.strip(b"\"'()[]") + b".dss")
        if script is None:
            return b"redirect " + argument
        before = self._directory
        copy = self.to_run(script)
        self._directory = script.parent if command == "compile" else before
        return b'redirect "%s"' % bytes(copy)

    def _table_line(self, command: str, argument: bytes) -> bytes:
        if table := self._file(argument):
            return b'%s "%s"' % (command.encode(), bytes(table))
        if command in _MAPS:
            self._missing_maps.append(argument.decode(errors="replace"))
        return b""

    def _property(self, found: re.Match[bytes]) -> bytes:
        path = self._file(found[2])
        return found[0] if path is None else found[1] + b'"%s"' % bytes(path)

    def _name(self, written: bytes) -> str:
        written = written.strip(b"\"'()[]{} \t")
        written = re.sub(rb"^@\w+", lambda name: self._variables.get(name[0].lower(), name[0]).strip(b"\"'"), written)
        return written.strip(b"()[]{}").decode(errors="surrogateescape")

    def _path(self, written: bytes) -> Path:
        """In any letter case, and with either slash."""
        path = self._directory
        for part in Path(self._name(written).replace("\\", "/")).parts:
            alike = []
            with contextlib.suppress(OSError, ValueError):
                if not (path / part).exists():
                    alike = [entry for entry in path.iterdir() if entry.name.lower() == part.lower()]
            path = min(alike, default=path / part)
        return path

    def _file(self, written: bytes) -> Path | None:
        """A name with spaces needs no quotes here. OpenDSS itself takes the first word, and passes over the rest."""
        first = re.match(_VALUE, written)
        for candidate in (written, first[0] if first else written):
            name = self._name(candidate)
            try:
                for path in (self._directory / name, Path(name)):
                    if path.is_file():
                        return path.absolute()
                path = self._path(candidate)
                if path.is_file():
                    self._respelled.append(name)
                    return path
            except (OSError, ValueError):
                continue
        return None
