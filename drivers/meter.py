"""One unit on a link, read through its profile."""

import contextlib
from dataclasses import KW_ONLY, dataclass, field

from drivers.errors import MeterError, NoReply
from drivers.link import DEFAULT_TIMEOUT, Link
from drivers.profile import QUANTITIES, Group, Profile, WordOrder
from drivers.registers import Register, find_sunspec_model, plan_blocks
from drivers.wiring import Values, Wiring

#: Quantities that are wanted only where the meter lacks the better ones.
_STAND_INS: dict[Group, Group] = {"line_voltage": "voltage", "total_active": "active", "total_reactive": "reactive"}


@dataclass
class Meter:
    link: Link
    profile: Profile
    _: KW_ONLY
    unit: int = 1
    wiring: Wiring = field(default_factory=Wiring)
    word_order: WordOrder | None = None
    sunspec_base: int | None = None
    timeout: float = DEFAULT_TIMEOUT
    three_wire: bool = False  # then a meter may leave its phases' voltages and powers at zero
    _registers: dict[str, Register] = field(default_factory=dict)
    _blocks: list[range] = field(default_factory=list)
    _in_doubt: bool = False

    def read(self, *, extras: bool = False) -> Values:
        """Volts, amperes, watts and var, by the names of readings.csv. Any failed request drops the whole sample.

        `extras` adds the frequency, totals and line voltages where the meter will give them.
        """
        try:
            if not self._registers:
                self._find_registers()
            if self._in_doubt:
                self._flush_late_replies()
            values = self._fetch(self._blocks)
        except MeterError as error:
            self._in_doubt |= isinstance(error, NoReply) and not self.link.numbered
            if self.profile.sunspec_models:
                self._registers = {}  # new firmware may have moved the map
            raise
        if extras:
            rest = [register for name, register in self._registers.items() if name not in values]
            for block in self._plan(rest):
                with contextlib.suppress(MeterError):
                    values = self._fetch([block]) | values
        else:
            values = {name: values[name] for name in self._needed(set(values))}
        return self.wiring.apply(values)

    @property
    def other_word_order(self) -> WordOrder:
        return "high-first" if (self.word_order or self.profile.word_order) == "low-first" else "low-first"

    def _needed(self, names: set[str]) -> set[str]:
        stand_ins = {} if self.three_wire else _STAND_INS
        spare = [QUANTITIES[group] for group, better in stand_ins.items() if names.issuperset(QUANTITIES[better])]
        return names.difference(["frequency"], *spare)

    def _request(self, start: int, count: int) -> bytes:
        return self.link.read(
            self.unit, self.profile.function, start, count, timeout=self.timeout, pause=self.profile.pause
        )

    def _plan(self, registers: list[Register]) -> list[range]:
        return plan_blocks(registers, self.profile.max_registers, self.profile.max_gap)

    def _find_registers(self) -> None:
        entries = self.profile.registers
        base = 0
        if models := self.profile.models:
            model, base = find_sunspec_model(self._request, models, self.sunspec_base)
            entries = models[model]
        self._registers = self.profile.registers_of(entries, base)
        self._blocks = self._plan([self._registers[name] for name in self._needed(set(self._registers))])

    def _flush_late_replies(self) -> None:
        """A late RTU reply looks like the answer to the next request of its length.

        A unit answers in order, so once it has answered a request of a length that no block has, none is left.
        """
        lengths = {len(block) for block in self._blocks}
        self._request(self._blocks[0].start, next(count for count in range(2, 126, 2) if count not in lengths))
        self._in_doubt = False

    def _fetch(self, blocks: list[range]) -> Values:
        low_first = (self.word_order or self.profile.word_order) == "low-first"
        values = {}
        for block in blocks:
            data = self._request(block.start, len(block))
            for name, register in self._registers.items():
                inside = block.start <= (span := register.span).start and span.stop <= block.stop
                if inside and (value := register.decode(data, block.start, low_word_first=low_first)) is not None:
                    values[name] = value
        return values
