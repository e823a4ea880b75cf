"""Correct a meter's values for the way it is connected."""

from dataclasses import dataclass
from functools import cached_property

Values = dict[str, float]
_LINE_VOLTAGES = {frozenset({1, 2}): "v12", frozenset({2, 3}): "v23", frozenset({1, 3}): "v31"}


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """`reversed_cts` counts the meter's inputs. `phase_order` gives the network's phase on each input."""

    ct_ratio: float = 1.0
    vt_ratio: float = 1.0
    reversed_cts: tuple[int, ...] = ()
    phase_order: tuple[int, ...] = (1, 2, 3)
    phases: tuple[int, ...] = (1, 2, 3)  # that the supply has

    @cached_property
    def _is_direct(self) -> bool:
        """Whether the meter already gives primary values on the network's phases."""
        return self == Wiring(phases=self.phases)

    def apply(self, values: Values) -> Values:
        """From values on the meter's inputs to primary values on the network's phases."""
        if self._is_direct:
            return {name: abs(value) if name[0] == "i" else value for name, value in values.items()}
        inputs_in_use = {k for k, phase in enumerate(self.phase_order, 1) if phase in self.phases}
        reversed_inputs = inputs_in_use.intersection(self.reversed_cts)
        power_ratio = self.ct_ratio * self.vt_ratio
        corrected = {}
        for name, value in values.items():
            if name == "frequency":
                corrected[name] = value
                continue
            quantity = name[0]
            inputs = [int(digit) for digit in name[1:]]
            phases = [self.phase_order[k - 1] for k in inputs]
            if not inputs:
                # A total over a mix of directions cannot be repaired, so it is left out.
                if not reversed_inputs:
                    corrected[name] = value * power_ratio
                elif reversed_inputs == inputs_in_use:
                    corrected[name] = -value * power_ratio
            elif len(inputs) == 2:
                corrected[_LINE_VOLTAGES[frozenset(phases)]] = value * self.vt_ratio
            else:
                is_reversed = inputs[0] in reversed_inputs
                corrected[f"{quantity}{phases[0]}"] = self._on_one_phase(quantity, value, is_reversed=is_reversed)
        return corrected

    def _on_one_phase(self, quantity: str, value: float, *, is_reversed: bool) -> float:
        if quantity == "v":
            return value * self.vt_ratio
        if quantity == "i":
            return abs(value) * self.ct_ratio  # some meters sign the current by the direction of power
        power = value * (self.ct_ratio * self.vt_ratio)
        return -power if is_reversed else power
