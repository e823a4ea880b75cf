"""`feederlens run`: the gateway with its pollers, its page and its signals.

All events reach the main thread through the supervisor's queue. `Daemon._work` takes one at a time: a poll goes to
`Gateway.on_poll`, and after each event `Gateway.tend` does the upkeep.
"""

import contextlib
import gc
import logging
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from agent.errors import InputError
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.service.polling import Poll, Pollers
from agent.service.supervision import Supervisor
from agent.site.assembly import Assembly, assemble_gateway
from agent.site.config import load_site

if TYPE_CHECKING:
    from agent.service.page import Page, Truth

log = logging.getLogger(__name__)
RETRY_PAGE = 30.0  # seconds
WATCHDOG_GRACE = 60.0  # seconds for which the estimate may be stale before systemd's watchdog goes hungry


def _addresses(assembly: Assembly) -> list[tuple[str, str]]:
    """Where the site's retained messages are."""
    brokers = filter(None, (assembly.broker, assembly.local_broker))
    return [(str(broker), broker.topic(assembly.site.site, "status")) for broker in brokers]


class Daemon:
    """`truth` and `on_turn` are for the demo, which knows the true voltages and draws its own screen."""

    def __init__(
        self,
        path: Path,
        supervisor: Supervisor,
        *,
        truth: "Truth | None" = None,
        on_turn: Callable[[Gateway], object] = lambda gateway: None,
    ) -> None:
        self._path = path
        self._supervisor = supervisor
        self._truth = truth
        self._on_turn = on_turn
        self._clock = Clock()
        self._page: Page | None = None
        self._page_tried = -math.inf
        self._goes_on = False  # another gateway follows this one at once
        self._moving = False  # the next site file has another name or broker

    def run(self) -> None:
        sys.setswitchinterval(0.001)  # a reading must not wait long behind the page or the learning thread
        supervisor = self._supervisor
        assembly: Assembly | None = assemble_gateway(load_site(self._path))
        fallback: Assembly | None = None  # the settings that last started
        while assembly:
            try:
                with self._started(assembly, fallback) as gateway:
                    fallback = assembly
                    supervisor.notify(f"READY=1\nSTATUS=estimating {assembly.site.site}")
                    assembly = self._work(gateway, assembly)
            except InputError as error:
                if fallback is None:
                    raise
                log.error("the new site file cannot be started, so the old settings are back: %s", error)
                assembly = fallback
                fallback = None

    @contextlib.contextmanager
    def _started(self, assembly: Assembly, previous: Assembly | None) -> Iterator[Gateway]:
        """The gateway, then its page, then its pollers. They are closed in the reverse order."""
        site = assembly.site
        gc.collect()  # what reading the files has left, and any gateway before, makes room for this one
        with contextlib.ExitStack() as stack:
            gateway = Gateway(assembly, self._clock, wake=self._supervisor.wake)
            stack.callback(self._close_gateway, gateway)
            self._goes_on = False
            self._moving = False

            self._page = None
            self._page_tried = -math.inf
            stack.callback(self._close_page)
            self._tend_page(gateway, assembly)
            if "page" in gateway.left_out and previous and previous.site.web != site.web:
                raise InputError(gateway.left_out["page"])

            pollers = Pollers(assembly.meters, site.interval, self._clock, self._supervisor.put)
            stack.callback(pollers.close)
            customers = len(gateway.estimator.feeder.customers)
            areas = len(gateway.estimator.areas)
            log.info("site %s: %d customers in %d areas, method %s", site.site, customers, areas, site.method)
            yield gateway

    def _work(self, gateway: Gateway, running: Assembly) -> Assembly | None:
        """Run until told to stop, or until there is a valid new site file or a pushed network, which is returned."""
        supervisor = self._supervisor
        remote = gateway.remote
        while not supervisor.stopping:
            event = supervisor.wait()
            is_applying_push = remote is not None and remote.is_applying  # a reload would miss its network
            if supervisor.reloading and not is_applying_push:
                reloaded = self._reloaded(running)
                if reloaded:
                    self._goes_on = True
                    self._moving = _addresses(reloaded) != _addresses(running)
                    return reloaded
            if isinstance(event, Poll):
                self._take_poll(gateway, event)
            self._tend(gateway, running)
            self._on_turn(gateway)
            if remote and remote.successor and not supervisor.stopping:
                supervisor.notify("RELOADING=1")
                self._goes_on = True
                return remote.successor
        supervisor.notify("STOPPING=1")
        return None

    def _take_poll(self, gateway: Gateway, poll: Poll) -> None:
        try:
            gateway.on_poll(poll)
        except Exception:
            log.exception("a reading could not be estimated")

    def _tend(self, gateway: Gateway, running: Assembly) -> None:
        """The watchdog is fed only while both the upkeep and the steps work."""
        try:
            gateway.tend()
            self._tend_page(gateway, running)
        except Exception:
            log.exception("the gateway's upkeep failed")
            return
        if gateway.stepper.age < gateway.stepper.patience + WATCHDOG_GRACE:
            self._supervisor.feed_watchdog()

    def _tend_page(self, gateway: Gateway, assembly: Assembly) -> None:
        """Its address may be taken, or not be up yet. Whatever happens to it, the measuring goes on."""
        web = assembly.site.web
        now = self._clock.monotonic()
        try:
            if self._page:
                self._page.tend()
            elif web and now - self._page_tried >= RETRY_PAGE:
                from agent.service.page import Page  # a gateway without a page needs none of its code

                self._page_tried = now
                self._page = Page(web, gateway, assembly.rule, self._clock, truth=self._truth)
                gateway.left_out.pop("page", None)
        except InputError as error:
            gateway.left_out["page"] = str(error)
        except Exception:
            log.exception("the page failed")

    def _reloaded(self, running: Assembly) -> Assembly | None:
        self._supervisor.reloading = False
        try:
            assembly = assemble_gateway(load_site(self._path))
            new_faults = [cause for part, cause in assembly.left_out.items() if part not in running.left_out]
            if new_faults:
                raise InputError(" ".join(new_faults))
        except InputError as error:
            log.error("the site file is not valid, so the old settings stay: %s", error)
            return None
        log.info("reloading %s", self._path)
        self._supervisor.notify("RELOADING=1")
        return assembly

    def _close_page(self) -> None:
        if self._page:
            self._page.close()

    def _close_gateway(self, gateway: Gateway) -> None:
        gateway.close(offline=self._supervisor.stopping or not self._goes_on, moving=self._moving)
