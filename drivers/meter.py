"""One unit on a link, read through its profile."""

import contextlib
from dataclasses import KW_ONLY, dataclass, field

from drivers.errors import MeterError, NoReply
from drivers.link import DEFAULT_TIMEOUT, Link
from drivers.profile import QUANTITIES, Profile, QuantityGroup, WordOrder
from drivers.registers import MOST_REGISTERS, Register, find_sunspec_model, plan_blocks
from drivers.wiring import Values, Wiring

#: Quantities that are wanted only where the meter lacks the better ones.
_STAND_INS: dict[QuantityGroup, QuantityGroup] = {
    "line_voltage": "voltage",
    "total_active": "active",
    "total_reactive": "reactive",
}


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
    _may_reply_late: bool = False  # to a request that was given up

    def read(self, *, extras: bool = False) -> Values:
        """Volts, amperes, watts and var, by the names of readings.csv. Any failed request drops the whole sample.

        `extras` adds the frequency, totals and line voltages where the meter will give them.
        """
        try:
            if not self._registers:
                self._find_registers()
            if self._may_reply_late:
                self._flush_late_replies()
            values = self._fetch(self._blocks)
        except MeterError as error:
            if isinstance(error, NoReply) and not self.link.numbered:
                self._may_reply_late = True
            if self.profile.sunspec_models:
                self._registers = {}  # new firmware may have moved the map
            raise
        if extras:
            return self.wiring.apply(self._with_extras(values))
        needed = {name: values[name] for name in self._needed(set(values))}
        return self.wiring.apply(needed)

    @property
    def other_word_order(self) -> WordOrder:
        return "high-first" if self._low_word_first else "low-first"

    @property
    def _low_word_first(self) -> bool:
        return (self.word_order or self.profile.word_order) == "low-first"

    def _with_extras(self, values: Values) -> Values:
        rest = [register for name, register in self._registers.items() if name not in values]
        for block in self._plan(rest):
            with contextlib.suppress(MeterError):
                values = self._fetch([block]) | values
        return values

    def _needed(self, names: set[str]) -> set[str]:
        """Those of the meter's quantities that the estimator uses."""
        spare = []
        if not self.three_wire:
            for stand_in, better in _STAND_INS.items():
                if names.issuperset(QUANTITIES[better]):
                    spare.append(QUANTITIES[stand_in])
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
        self._registers = self.profile.registers_of(entries, base=base)
        needed = self._needed(set(self._registers))
        self._blocks = self._plan([self._registers[name] for name in needed])

    def _flush_late_replies(self) -> None:
        """A late RTU reply looks like the answer to the next request of its length.

        A unit answers in order, so once it has answered a request of a length that no block has, none is left.
        """
        lengths = {len(block) for block in self._blocks}
        unused_length = next(count for count in range(2, MOST_REGISTERS + 1, 2) if count not in lengths)
        self._request(self._blocks[0].start, unused_length)
        self._may_reply_late = False

    def _fetch(self, blocks: list[range]) -> Values:
        low_word_first = self._low_word_first
        values = {}
        for block in blocks:
            data = self._request(block.start, len(block))
            for name, register in self._registers.items():
                span = register.span
                if span.start < block.start or span.stop > block.stop:
                    continue
                value = register.decode(data, block.start, low_word_first=low_word_first)
                if value is not None:
                    values[name] = value
        return values
