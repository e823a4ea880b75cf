"""How fast the status page draws, and what it adds to the gateway: python -m benchmarks.page [MODEL]"""

import argparse
import contextlib
import statistics
import tempfile
import time
from datetime import timedelta
from pathlib import Path

from playwright.sync_api import Browser

from agent.messaging.payloads import EstimateMessage
from agent.simulation.servers import free_port
from benchmarks.browser import chromium, label_faults
from benchmarks.cases import print_markdown
from benchmarks.footprint import MIB, Bench, network_in
from benchmarks.rig import wait_for

WEEK = 7 * 1440  # records
LOADS = 5


def store_a_week(bench: Bench) -> None:
    """Copies of one real record, a minute apart."""
    with bench.gateway(1, bench.broker.url):
        time.sleep(2)
    record = EstimateMessage.model_validate_json(bench.first_record())
    with bench.store() as store:
        for minutes in range(WEEK, 0, -1):
            start = record.start - timedelta(minutes=minutes)
            older = record.model_copy(update={"start": start, "time": start + timedelta(minutes=1)})
            store.add("estimate", lambda seq, older=older: older.encode())  # type: ignore[misc]
            if minutes % 100 == 0:
                store.commit()
        store.delivered = store.last_id


def seconds_to_draw(browser: Browser, url: str) -> list[float]:
    """From the request to the frame after the map and the table are filled. Nothing is cached.

    The first load shares the processor with a browser that is still opening its window.
    """
    with browser.new_page(viewport={"width": 1280, "height": 900}) as page:
        page.add_init_script(
            """new MutationObserver((_, observer) => {
              if (!document.querySelector("#customers a")) return;
              observer.disconnect();
              requestAnimationFrame(() => setTimeout(() => (window.drawn = performance.now())));
            }).observe(document, { childList: true, subtree: true })"""
        )
        loads = []
        for _ in range(1 + LOADS):
            page.goto(url)
            loads.append(wait_for(lambda: page.evaluate("window.drawn"), each=lambda: time.sleep(0.3)) / 1000)
            page.goto("about:blank")
            time.sleep(1)
        return loads


def keeps_its_view(browser: Browser, url: str) -> str:
    with browser.new_page(viewport={"width": 1280, "height": 900}) as page:
        page.goto(url)
        page.click("#customers tbody tr:nth-child(5)")
        page.locator("#diagram .ring").hover(force=True)
        page.mouse.wheel(0, -600)
        page.wait_for_selector("#diagram:not([data-zoom='1.00'])")
        time.sleep(0.5)

        def view() -> tuple[object, ...]:
            ring = page.get_attribute("#diagram .ring", "d")
            return page.get_attribute("#diagram", "data-zoom"), page.inner_text("#chosen h2"), ring

        before = view()
        readings = set[str]()
        wait_for(lambda: len(readings) > 3, seconds=60, each=lambda: readings.add(page.inner_text("#health")))
        return f"{'kept' if view() == before else 'LOST'}; {len(label_faults(page))} labels clipped or overlapping"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="an OpenDSS model; default: 300 generated customers")
    model = parser.parse_args().model
    port = free_port()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        name = network_in(Path(scratch), model, customers=300).name
        url = f"http://127.0.0.1:{port}/"
        bench = Bench(Path(scratch), stack)
        store_a_week(bench)
        with bench.gateway(1, bench.broker.url) as (process, _, _):
            time.sleep(15)
            without = process.memory_info().rss
        with bench.gateway(1, bench.broker.url, more=f'[web]\nlisten = "127.0.0.1:{port}"') as (process, _, _):
            start = time.monotonic()
            wait_for(lambda: process.cpu_percent(1) < 30, seconds=300)
            recalled = time.monotonic() - start
            with chromium() as browser:
                first, *loads = seconds_to_draw(browser, url)
                kept = keeps_its_view(browser, url)
            longest = bench.load_page(port)
            added = (process.memory_info().rss - without) / MIB
    rows = [
        (f"drawn after, of {LOADS} loads", f"median {statistics.median(loads):.2f} s, slowest {max(loads):.2f} s"),
        ("the same in a browser that has just started", f"{first:.2f} s"),
        ("zoom and choice, through three updates", kept),
        ("the stored week is read in", f"{recalled:.0f} s"),
        ("memory added by the page, with 20 clients", f"{added:.1f} MiB"),
        ("longest time between polls meanwhile", f"{longest:.3f} s"),
    ]
    print_markdown([name, "Measured"], rows)


if __name__ == "__main__":
    main()
