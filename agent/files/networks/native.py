"""Read and write network.json."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from agent.errors import InputError, raise_faults
from agent.files.text import read_text
from agent.files.validation import describe
from agent.network.consistency import find_faults, size_faults
from agent.network.model import Network
from agent.network.register import has_register

MOST_NETWORK_BYTES = 64 * 2**20
REGISTER_VERSION = 3


def validate_network(data: dict[str, Any], source: object) -> Network:
    try:
        return TypeAdapter(Network).validate_python(data)
    except ValidationError as error:
        raise_faults(source, describe(error, data))
        raise


def load_network(path: Path) -> Network:
    return parse_network(read_text(path, MOST_NETWORK_BYTES), path)


def parse_network(text: str, path: object) -> Network:
    again = "Make it with: feederlens network import SOURCE --out network.json"
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error}). {again}") from None
    if not isinstance(data, dict) or "version" not in data or "busbar" not in data:
        raise InputError(f"{path}: this is not a feederlens network. {again}")
    if isinstance(data["version"], int) and data["version"] > REGISTER_VERSION:
        raise InputError(f"{path}: format version {data['version']} is from a newer release. Upgrade feederlens.")
    raise_faults(path, size_faults(_length(data.get("lines")), _length(data.get("customers"))))
    network = validate_network(data, path)
    raise_faults(path, find_faults(network))
    return network


def _length(unchecked: object) -> int:
    return len(unchecked) if isinstance(unchecked, list) else 0


def dump_network(network: Network) -> str:
    """JSON with one cable, line, customer, earth, shunt or bus to a row."""

    def row(item: dict[str, Any]) -> str:
        return json.dumps({key: value for key, value in item.items() if value is not None}, ensure_ascii=False)

    # An older release names a newer version as the cause, where it would call each rating an unknown key.
    if has_register(network):
        network = replace(network, version=3)
    elif network.version == REGISTER_VERSION:
        network = replace(network, version=2)
    single = []
    listed = []
    for key, value in asdict(network).items():
        if key in ("shunts", "coordinates") and not value:
            continue
        if key == "coordinates":
            rows = [f"{json.dumps(bus, ensure_ascii=False)}: {json.dumps(place)}" for bus, place in value.items()]
            listed.append(_section(key, rows, "{}"))
        elif isinstance(value, dict):
            rows = [f"{json.dumps(name)}: {row(item)}" for name, item in value.items()]
            listed.append(_section(key, rows, "{}"))
        elif key in ("lines", "customers", "earths", "shunts"):
            listed.append(_section(key, [row(item) for item in value], "[]"))
        elif value is not None or key == "transformer_kva":
            single.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(single + listed) + "\n}\n"


def _section(key: str, rows: list[str], brackets: str) -> str:
    body = ",".join(f"\n    {row}" for row in rows)
    return f'  "{key}": {brackets[0]}{body}\n  {brackets[1]}'
