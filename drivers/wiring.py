"""Correct a meter's values for the way it is connected."""

from dataclasses import dataclass

Values = dict[str, float]
_PAIRS = {frozenset("12"): "v12", frozenset("23"): "v23", frozenset("13"): "v31"}


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """`reversed_cts` counts the meter's inputs. `phase_order` gives the network's phase on each input."""

    ct_ratio: float = 1.0
    vt_ratio: float = 1.0
    reversed_cts: tuple[int, ...] = ()
    phase_order: tuple[int, ...] = (1, 2, 3)
    phases: tuple[int, ...] = (1, 2, 3)  # that the supply has

    def apply(self, values: Values) -> Values:
        power = self.ct_ratio * self.vt_ratio
        used = {k for k, phase in enumerate(self.phase_order, 1) if phase in self.phases}
        flipped = used.intersection(self.reversed_cts)
        corrected = {}
        for name, value in values.items():
            kind = name[0]
            inputs = name[1:]
            if name == "frequency":
                corrected[name] = value
            elif not inputs:
                if flipped in (set(), used):  # a total over a mix of directions cannot be repaired
                    corrected[name] = value * power * (-1 if flipped else 1)
            elif len(inputs) == 2:
                corrected[_PAIRS[frozenset(str(self.phase_order[int(k) - 1]) for k in inputs)]] = value * self.vt_ratio
            else:
                # Some meters sign the current by the direction of power.
                factor = self.vt_ratio if kind == "v" else self.ct_ratio if kind == "i" else power
                value = abs(value) if kind == "i" else -value if kind != "v" and int(inputs) in flipped else value
                corrected[f"{kind}{self.phase_order[int(inputs) - 1]}"] = value * factor
        return corrected
