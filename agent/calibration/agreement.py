"""Whether the smart meters and the transformer's meter agree at all. If not, a fit would be sure and wrong."""

import numpy as np

from agent.arrays import Reals
from agent.calibration.data import changes, shifted
from agent.errors import InputError
from agent.loads.history import DAY

LONGEST_LAG = 25 * 3600.0  # seconds, of a whole file
LEAST_CORRELATION = 0.2
STANDS_OUT = 1.6  # times the correlation at any other lag
LARGEST_RATIO = 1.5  # between a change at the smart meters and the same one at the transformer
FEWEST_CHANGES = 48
ENOUGH_METERED = 0.7  # of the customers, to tell that ratio
UNCHANGED = "Nothing was changed."


def _unusual_changes(values: Reals, per_day: int) -> Reals:
    """The changes of a sum of columns, less what they usually are at that time of day, and without wild ones."""
    total = changes(values).sum(axis=1)
    slot = np.arange(len(values) - 1) % per_day
    if len(total) >= 3 * per_day:
        total = total - (np.bincount(slot, total) / np.bincount(slot))[slot]
    most = np.quantile(np.abs(total), 0.98) if len(total) else 0
    return np.asarray(total.clip(-most, most))


def common_lag(values: Reals, reference: Reals, step: float) -> int | None:
    """The intervals by which a whole file (intervals, meters) is ahead of the transformer's meter.

    None if no lag makes them agree.
    """
    ours = _unusual_changes(values, round(DAY / step))
    theirs = _unusual_changes(reference, round(DAY / step))
    most = min(round(LONGEST_LAG / step), len(ours) // 3)
    lags = np.arange(-most, most + 1)
    fits = np.array([np.nan_to_num(shifted(ours, lag)) @ theirs for lag in lags.tolist()])
    fits /= np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12
    best = fits.argmax()
    others = fits[np.abs(lags - lags[best]) > 1].max(initial=0)
    return int(lags[best]) if fits[best] > max(LEAST_CORRELATION, STANDS_OUT * others) else None


def check_direction(active: Reals, total: Reals) -> None:
    together = changes(active).sum(axis=1) @ changes(total)
    if np.isfinite(np.diff(total, axis=0)).all(axis=1).sum() < FEWEST_CHANGES:
        raise InputError(f"there is too little data: the transformer's readings are mostly gaps. {UNCHANGED}")
    is_reversed = together < -0.1 * np.abs(together).max()
    if is_reversed.any():
        phases = ", ".join(str(k + 1) for k in np.flatnonzero(is_reversed))
        raise InputError(
            f"the transformer's power on phase {phases} falls when the customers' rises. {UNCHANGED} "
            "Check for a reversed CT, and the sign of the history."
        )


def check_fit(metered: Reals, total: Reals, share_metered: float, *, by_phase: bool) -> None:
    """Both are (intervals, phases): the changes at the smart meters, on the phases that fit best, and in all.

    Where most customers lie between two phases, the phases are too alike to be tested `by_phase`.
    """
    # What all phases have in common may be the sun, which the unmetered have too. So that gets a slope of its own.
    common = metered.mean(axis=1)
    size = np.abs(metered).mean()
    if share_metered < ENOUGH_METERED:
        return
    if by_phase and np.abs(metered - common[:, None]).mean() > 0.2 * size:
        carries = np.flatnonzero(np.abs(metered).mean(axis=0) > 0.2 * size)
        ratios = [_slope(total[:, k], metered[:, k], common) for k in carries]
    else:
        ratios = [_slope(total.mean(axis=1), common)]
    if not all(1 / LARGEST_RATIO < ratio < LARGEST_RATIO for ratio in ratios):
        raise InputError(
            f"a change at the smart meters shows at the transformer {' and '.join(f'{r:.1f}' for r in ratios)} times "
            f"as large, by phase. {UNCHANGED} Check the CTs' ratio, the history's --unit, and that the meters are "
            "this transformer's."
        )


def _slope(y: Reals, *columns: Reals) -> float:
    """On the first column."""
    return float(np.linalg.lstsq(np.column_stack(columns), y)[0][0])


def no_agreement(what: str) -> InputError:
    return InputError(
        f"the smart meters' {what} does not follow the transformer's meter. {UNCHANGED} "
        "Check that the files are of this site and the same days, and give --timezone if their times are local."
    )
