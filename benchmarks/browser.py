"""Headless Chromium, for benchmarks and tests."""

import contextlib
import shutil
from collections.abc import Iterator

from playwright.sync_api import Browser, Page, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
_LABEL_FAULTS = """() => {
  const faults = document.documentElement.scrollWidth > innerWidth ? ["the page is wider than the window"] : [];
  for (const picture of document.querySelectorAll("figure > svg, section > svg")) {
    const isInside = getComputedStyle(picture).overflow !== "visible";
    const frame = (isInside ? picture : picture.parentNode).getBoundingClientRect();
    const boxes = [...picture.querySelectorAll("text")].map((text) => [text.textContent, text.getBoundingClientRect()]);
    boxes.filter(([, box]) => box.width).forEach(([text, a], k, shown) => {
      if (a.left < frame.left || a.right > frame.right || a.top < frame.top || a.bottom > frame.bottom) {
        faults.push(`${text} is clipped`);
      }
      for (const [other, b] of shown.slice(0, k)) {
        const overlaps = a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
        if (overlaps) faults.push(`${text} overlaps ${other}`);
      }
    });
  }
  return faults;
}"""


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        yield browser
        browser.close()


def label_faults(page: Page) -> list[str]:
    """Each label of a picture that is cut off or lies on another."""
    return list(page.evaluate(_LABEL_FAULTS))
