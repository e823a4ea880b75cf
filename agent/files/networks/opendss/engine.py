"""Run a model in OpenDSS."""

import re
import tempfile
from pathlib import Path
from typing import Any

from agent.errors import InputError, missing_extra, some

HIGHEST_FUNDAMENTAL = 65.0  # hertz
_COMMAND = re.compile(rb"""(?im)^([ \t]*(redirect|compile|buscoords|latlongcoords)[ \t]+(?:file=)?)([^\r\n!]+)""")
_PROPERTY = re.compile(rb"""(?i)(\b\w*file[ \t]*=[ \t]*)("[^"\r\n]+"|'[^'\r\n]+'|[^\s"'()\[\],]+)""")


def compile_model(path: Path, frequency: float | None = None) -> tuple[Any, list[str]]:
    """Run the model in a fresh OpenDSS engine, and return the engine with notes for the user."""
    try:
        import opendssdirect
    except ImportError:
        raise missing_extra("opendss") from None
    try:
        return _run(opendssdirect, path.resolve(), frequency)
    except (opendssdirect.DSSException, UnicodeError) as error:
        cause = str(error)
    with tempfile.TemporaryDirectory() as folder:
        copies = _Copies(Path(folder))
        master = copies.of(path.resolve())
        try:
            if copies.notes:
                dss, notes = _run(opendssdirect, master, frequency)
                return dss, copies.notes + notes
        except (opendssdirect.DSSException, UnicodeError) as error:
            cause = copies.in_own_names(str(error))
    raise InputError(f"{path}: OpenDSS cannot run this model: {' '.join(cause.split())} Correct it and import again.")


def _run(opendssdirect: Any, path: Path, frequency: float | None) -> tuple[Any, list[str]]:
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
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


class _Copies:
    """Copies of a model's scripts that find their files as Windows does, and do without a missing map."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._made = folder, dict[Path, Path]()
        self._respelled, self._maps = list[str](), list[str]()

    @property
    def notes(self) -> list[str]:
        respelled = f"found {some(self._respelled)} under another letter case, or with / for \\"
        maps = f"the coordinates in {some(self._maps)} are missing, and are done without"
        return [respelled] * bool(self._respelled) + [maps] * bool(self._maps)

    def in_own_names(self, text: str) -> str:
        for original, copy in self._made.items():
            text = text.replace(str(copy), str(original))
        return text

    def of(self, script: Path) -> Path:
        if script not in self._made:
            self._made[script] = copy = self._folder / f"{len(self._made)}.dss"
            text = _PROPERTY.sub(lambda found: self._property(found, script.parent), script.read_bytes())
            copy.write_bytes(_COMMAND.sub(lambda found: self._command(found, script.parent), text))
        return self._made[script]

    def _property(self, found: re.Match[bytes], folder: Path) -> bytes:
        path = self._find(found[2], folder)
        return found[0] if path is None else found[1] + b'"%s"' % bytes(path)

    def _command(self, found: re.Match[bytes], folder: Path) -> bytes:
        name, is_map = found[3].split(b" //")[0].strip(), found[2].lower().endswith(b"coords")
        if path := self._find(name, folder):
            return found[1] + b'"%s" ' % bytes(path if is_map else self.of(path))
        self._maps += [name.decode(errors="replace")] * is_map
        return b"" if is_map else found[0]

    def _find(self, written: bytes, folder: Path) -> Path | None:
        name = written.strip(b"\"'()[]{} \t").decode(errors="surrogateescape")
        path = folder
        try:
            for part in Path(name.replace("\\", "/")).parts:
                alike = [] if (path / part).exists() else [e for e in path.iterdir() if e.name.lower() == part.lower()]
                path = min(alike, default=path / part)
            if not path.is_file():
                return None
            self._respelled += [name] * (not (folder / name).is_file())
        except (OSError, ValueError):
            return None
        return path.resolve()
