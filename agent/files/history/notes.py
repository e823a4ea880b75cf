"""What an import has understood, and what it has found wrong."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from agent.errors import some


@dataclass
class Notes:
    #: For each description of a file, the files that it fits.
    layouts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    intervals: Counter[int] = field(default_factory=Counter)  # by their seconds
    used_site_zone: bool = False
    _lists: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, heading: str, *items: object) -> None:
        for item in items:
            self._lists[heading][str(item)] = None

    def under(self, heading: str) -> list[str]:
        return [*self._lists.get(heading, ())]

    def lines(self) -> list[str]:
        return [f"{heading}: {len(items)}: {some(items)}" for heading, items in self._lists.items()]


UNUSED = "columns not used"
SKIPPED = "channels skipped as unclear, or as not power or voltage"
