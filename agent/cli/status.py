import json
import time

from agent.cli.common import Arguments, Parser, add_config, print_table
from agent.errors import InputError
from agent.messaging.payloads import StoredHealth
from agent.moments import iso
from agent.site.config import load_site
from agent.storage.database import read_meta, user_database
from agent.storage.lock import gateway_running


def configure(parser: Parser) -> None:
    add_config(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> int:
    site = load_site(arguments.config)
    with user_database(site.database) as db:
        health = read_meta(db, "health", StoredHealth)
    if health is None:
        raise InputError(f"{site.database}: no gateway has stored its health here yet. Start it with: feederlens run")
    running = gateway_running(site.database)
    age = time.time() - health.time
    current = abs(age) < 2 * site.storage.commit_interval + 10
    ok = health.ok and running and current
    if arguments.json:
        print(json.dumps(health.model_dump(mode="json") | {"ok": ok, "running": running, "time": iso(health.time)}))
        return 0 if ok else 1
    verdict = (
        "healthy" if ok else "NOT RUNNING" if not running else "NOT HEALTHY" if current else "NOT STORING ITS HEALTH"
    )
    rows = [(site.site, f"{verdict}; as of {iso(health.time)}, {age:.0f} s ago")]
    rows += [
        ("release", health.release),
        ("estimate", str(health.quality.plain()) if health.quality else "none yet"),
        ("flow", health.flow or "unknown"),
    ]
    rows += [(name, f"{'ok' if part.ok else 'FAULT'}: {part.detail}") for name, part in health.parts.items()]
    rows += [("outbox", f"{health.outbox} waiting, {health.outbox_dropped} lost")]
    rows += [("dropped", f"{count} messages: {reason}") for reason, count in health.dropped_messages.items()]
    rows += [
        (f"offset {name}", f"{offset.volts:+.2f} V, sd {offset.sd:.2f}") for name, offset in health.offsets.items()
    ]
    rows += [("ALARM", f"{alarm.message} (since {iso(alarm.since.timestamp())})") for alarm in health.alarms]
    print_table(rows)
    return 0 if ok else 1
