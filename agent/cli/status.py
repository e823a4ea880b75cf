import json
import time

from agent.cli.command_line import Arguments, Parser, add_config, print_table
from agent.errors import InputError
from agent.messaging.payloads import StoredHealth
from agent.moments import iso
from agent.site.config import load_site
from agent.storage.database import read_meta, user_database
from agent.storage.lock import gateway_running

HEALTH_GRACE = 10  # seconds, beyond two commits, before the stored health counts as old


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
    is_current = abs(age) < 2 * site.storage.commit_interval + HEALTH_GRACE
    ok = health.ok and running and is_current
    if arguments.json:
        print(json.dumps(health.model_dump(mode="json") | {"ok": ok, "running": running, "time": iso(health.time)}))
    else:
        verdict = _verdict(health, running=running, is_current=is_current)
        print_table([(site.site, f"{verdict}; as of {iso(health.time)}, {age:.0f} s ago"), *_details(health)])
    return 0 if ok else 1


def _verdict(health: StoredHealth, *, running: bool, is_current: bool) -> str:
    if not running:
        return "NOT RUNNING"
    if not is_current:
        return "NOT STORING ITS HEALTH"
    return "healthy" if health.ok else "NOT HEALTHY"


def _details(health: StoredHealth) -> list[tuple[str, str]]:
    rows = [
        ("release", health.release),
        ("estimate", str(health.quality.plain()) if health.quality else "none yet"),
        ("flow", health.flow or "unknown"),
    ]
    for name, part in health.parts.items():
        rows.append((name, f"{'ok' if part.ok else 'FAULT'}: {part.detail}"))
    rows.append(("outbox", f"{health.outbox} waiting, {health.outbox_dropped} lost"))
    for reason, count in health.dropped_messages.items():
        rows.append(("dropped", f"{count} messages: {reason}"))
    for name, offset in health.offsets.items():
        rows.append((f"offset {name}", f"{offset.volts:+.2f} V, sd {offset.sd:.2f}"))
    for alarm in health.alarms:
        rows.append(("ALARM", f"{alarm.message} (since {iso(alarm.since.timestamp())})"))
    return rows
