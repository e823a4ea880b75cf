"""Tell what kind of file a network's source is."""

import re
from pathlib import Path

from agent.errors import InputError
from agent.files.networks.native import MOST_NETWORK_BYTES
from agent.files.networks.opendss.importer import OpenDssModel
from agent.files.networks.pandapower import files
from agent.files.networks.pandapower.importer import PandapowerModel
from agent.files.networks.source import SourceModel
from agent.files.text import open_bytes, read_text

READ = (
    "What is read: an OpenDSS script (.dss); pandapower's JSON or Excel file; CGMES in a zip archive or a folder; "
    "or two CSV tables, lines.csv and customers.csv"
)
_OTHERS = {
    "a GIS layer": (".geojson", ".shp", ".gpkg", ".kml", ".kmz", ".gml", ".dxf", ".dwg"),
    "a pickle, which could run code": (".p", ".pkl", ".pickle"),
    "a database": (".sqlite", ".db", ".mdb", ".accdb"),
    "a spreadsheet of another format": (".xls", ".xlsm", ".xlsb", ".ods"),
    "a PowerFactory file": (".pfd", ".dgs"),
    "a CYME study": (".sxst", ".xst"),
    "a PSS SINCAL or PSS/E file": (".sin", ".raw", ".rawx", ".sav"),
    "a GridLAB-D model": (".glm",),
    "a MATPOWER case": (".m", ".mat"),
    "a Vision or Gaia file": (".vnf", ".gnf"),
}
_SCRIPT = re.compile(rb"(?im)^\W*(clear|redirect|compile|new\s+(object=)?\W?circuit)\b")
_OTHER_JSON = {
    b'"is_batch"': "power-grid-model's JSON",
    b'"features"': "GeoJSON",
}


def file_in(folder: Path, *names: str) -> Path | None:
    """The first of these that is there, in any letter case."""
    found = {path.name.lower(): path for path in folder.iterdir()}
    return next((found[name.lower()] for name in names if name.lower() in found), None)


def main_file(source: Path) -> Path:
    """A folder of CGMES profiles stands for itself."""
    if not source.is_dir():
        open_bytes(source, MOST_NETWORK_BYTES).close()
        return source
    if found := file_in(source, "Master.dss", "lines.csv"):
        return found
    if not any(path.suffix.lower() == ".xml" for path in source.iterdir()):
        raise InputError(f"{source}: there is no Master.dss or lines.csv here. Name the file itself.")
    return source


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv")


def is_native(path: Path) -> bool:
    """Whether it is meant as a network.json."""
    if path.is_dir() or path.suffix.lower() != ".json" or files.is_pandapower_json(path):
        return False
    return '"busbar"' in read_text(path, MOST_NETWORK_BYTES)


def open_model(path: Path, frequency: float | None) -> SourceModel:
    suffix = ".xml" if path.is_dir() else path.suffix.lower()
    if suffix == ".json" and files.is_pandapower_json(path):
        return PandapowerModel(path, files.from_json(path))
    if suffix == ".xlsx":
        return PandapowerModel(path, files.from_excel(path))
    if suffix in (".xml", ".zip"):
        return _open_cgmes(path)
    with open_bytes(path, MOST_NETWORK_BYTES) as file:
        text = file.read()
    other = next((what for what, suffixes in _OTHERS.items() if suffix in suffixes), None)
    if suffix == ".json":
        other = next((what for mark, what in _OTHER_JSON.items() if mark in text), "JSON, but not pandapower's")
    if suffix == ".dss" or (other is None and _SCRIPT.search(text.replace(b"\0", b""))):
        return OpenDssModel(path, frequency)
    raise InputError(f"{path}: this is {other or 'a file of an unknown type'}, which is not read. {READ}.")


def _open_cgmes(path: Path) -> SourceModel:
    profiles = files.profiles_in(path)
    if not files.is_cgmes(profiles):
        raise InputError(f"{path}: this holds no CGMES. If it is an archive of other files, unpack it. {READ}.")
    try:
        net, passed_over = files.from_cgmes(path, profiles)
        return PandapowerModel(path, net, passed_over=passed_over)
    except InputError as error:
        raise InputError(f"{error} {READ}.") from None
