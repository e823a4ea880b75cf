"""A bank of Kalman filters, which gives each wiring of a meter its likelihood under each rival.

A wiring is undone on the reading, so that all of them share one model and one covariance. Each keeps its own states.
The measurements are the restored currents, and the unbalance of the source behind the transformer:

    source = V + R · active + X · reactive,  less its mean over the phases

A real current makes its phase sag at the busbar, so the source stays as it was. One that the CT makes up does not.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.diagnosis import odds
from agent.diagnosis.expected import MeterModel, as_parts
from agent.diagnosis.rivals import Rivals
from agent.diagnosis.wirings import RATIOS, Wirings
from agent.loads import factors
from agent.loads.history import DAY, HOUR
from agent.network.supply import Supply

LEAST_SD = 0.3  # amperes: one appliance's standby
MOST_RATIO_CHANGE = 0.3  # var per watt, as in the filter
SHORTEST_STEP = 60.0  # seconds; a kettle takes no longer to switch than that
#: A CT's gain also scales how much its reading wavers, which history gives only roughly. So this share of that
#: evidence for a low gain is held back.
GAIN_DOUBT = 0.4
HIGH_DOUBT = 0.4  # the same for a CT that reads too high, which the rivals also guard against
DULL_SKY_DOUBT = 0.6  # the same for all phases in a single reading by day. In the dark there is none.
FEW_CUSTOMERS = 1.4  # over the root of their number: that share on a phase with under a dozen

# History's spreads rest on rare events, so in a quiet spell or a holiday the innovations are far smaller.
SHOWN_LASTS = 2 * HOUR  # how long their size is remembered
SHOWN_MARGIN = 1.7  # the spell may end at any time
LEAST_SHOWN = 0.2  # of the model's covariance
LARGEST_SHOWN = (1.0, 3.0)  # for P, whose rivals take the rest, and for Q
MOST_SHOWN = 4.0  # by one look

# The source's unbalance, as a share of nominal voltage. Measured busbars have 0.3 to 0.7%.
SOURCE_SD = 0.005
SOURCE_DRIFT = 0.002  # over hours
SOURCE_NOISE = 0.0008  # from minute to minute
ORDINARY = 3.5  # standard deviations of an innovation
OHMS_SD = 0.5  # of the transformer's impedance, as the phases' differences see it: its winding and the MV side matter


class MeterReading(NamedTuple):
    """By input. NaN marks what is unknown."""

    currents: Sequence[complex]  # (P - jQ) / V
    sd: Sequence[float]
    amperes: Sequence[float]  # as the meter gives them
    volts: Sequence[float]
    volts_sd: float = 0.0
    reported: Sequence[complex] = ()  # by phase: what customers' own reports add to the usual current
    cut: Collection[int] = ()  # the phases that have lost their supply somewhere beyond
    is_shared: bool = False  # the meter gives only total power, so the phases' angles are not their own

    @property
    def sizes(self) -> list[float]:
        """Of the currents, as each CT shows it. A phase's own power is finer than its amperes, which have harmonics."""
        if self.is_shared:
            return [abs(each) for each in self.amperes]
        sizes = []
        for current, amperes in zip(self.currents, self.amperes, strict=True):
            if not math.isnan(current.imag):
                sizes.append(abs(current))
            else:
                sizes.append(abs(current.real if math.isnan(amperes) else amperes))
        return sizes


class _Slot:
    """The model of all measurements: z = usual + L x + noise."""

    def __init__(self, model: MeterModel, rivals: Rivals, volts: float, ohms: complex) -> None:
        phases = len(model.load)
        identity = np.eye(phases)
        self.model = model
        self.centred = identity - 1 / phases
        self.sag = self.centred @ np.hstack([ohms.real * identity, ohms.imag * identity])
        source = volts * np.hstack([SOURCE_SD * identity, SOURCE_DRIFT * identity])
        self.L = np.zeros((3 * phases, len(model.names) + 2 * phases))
        self.L[:-phases, : -2 * phases] = model.loading
        self.L[-phases:, -2 * phases :] = source
        self.names = (*model.names, *(f"{kind} {k + 1}" for kind in ("source", "drift") for k in range(phases)))
        self.lasts = np.concatenate([model.lasts, np.repeat([30 * DAY, 3 * HOUR], phases)])
        self.is_active = np.pad(model.is_consumption, (0, 2 * phases))
        self.is_reactive = np.pad(~model.is_consumption & ~model.is_solar, (0, 2 * phases))
        self.is_lasting_level = self.is_active & (self.lasts > DAY)
        self.usual = np.concatenate([model.usual, np.zeros(phases)])
        self.per_ratio = np.zeros_like(self.L)
        self.per_ratio[phases:-phases, : -2 * phases] = model.loading[:phases] * model.is_consumption

        self.noise = np.repeat([LEAST_SD**2, (SOURCE_NOISE * volts) ** 2], [2 * phases, phases])
        means, covariances = rivals.in_slot(model)
        self.rival_means = np.zeros((len(means), 3 * phases))
        self.rival_means[:, :-phases] = means
        self.rival_covariances = np.zeros((len(means), 3 * phases, 3 * phases))
        self.rival_covariances[:, :-phases, :-phases] = covariances


class Restored(NamedTuple):
    """One reading, as each wiring takes it."""

    z: Reals  # (wirings, measurements)
    is_known: Mask  # by measurement
    noise: Reals  # their variances
    sag_variance: Reals  # (wirings, measurements): what the doubt about the transformer's impedance adds to those


class Bank:
    def __init__(self, supply: Supply, ohms: complex) -> None:
        """`ohms` is the impedance of the transformer behind the meter. A meter on a line has none."""
        self._volts = supply.voltage
        self._ohms = ohms
        self.wirings = Wirings(supply.phase_frames)
        self.rivals = Rivals(len(supply.phases))
        self._slot: _Slot | None = None
        self.X: Reals = np.zeros((len(self.wirings.each), 0))  # (wirings, states); empty until the first slot
        self.P: Reals = np.eye(0)
        self.doubts_gains = True
        self._shown = np.ones(2)  # how much of the model's variances the innovations of P and of Q have lately shown
        self.named = 0  # the wiring that is sure

    @property
    def slot(self) -> _Slot:
        assert self._slot is not None
        return self._slot

    def use(self, model: MeterModel) -> None:
        if self._slot is None or self._slot.model is not model:
            self._slot = _Slot(model, self.rivals, self._volts, self._ohms)
        if not len(self.P):
            self.P = np.eye(len(self._slot.names))
            self.X = np.zeros((len(self.X), len(self.P)))

    def restored(self, reading: MeterReading, level: float) -> Restored:
        """`level` is what the usual load is multiplied by, where its size is a guess."""
        slot = self.slot
        read = np.array(reading.currents, complex)
        volts = np.array(reading.volts)
        has_sag = bool(self._ohms) and slot.model.from_history and np.isfinite(read.sum() + volts.sum())
        is_known = np.concatenate([np.isfinite(as_parts(read)), np.full(len(volts), has_sag)])

        # A current is (P - jQ) / V, and the model has P + jQ.
        currents = self.wirings.restoring @ np.nan_to_num(read)
        sag = as_parts(currents.conj().T).T @ slot.sag.T
        source = slot.centred @ np.nan_to_num(volts) + sag
        sag_variance = np.hstack([np.zeros((len(sag), 2 * len(volts))), (OHMS_SD * sag) ** 2])
        if reading.reported:
            currents -= reading.reported
        z = np.hstack([as_parts(currents.conj().T / level).T, source])
        own_noise = np.concatenate(
            [np.tile(np.nan_to_num(reading.sd) / level, 2), np.full(len(volts), reading.volts_sd)]
        )
        return Restored(z, is_known, slot.noise + own_noise**2, sag_variance)

    def _loading(self, leader: int) -> Reals:
        """Consumption brings its Q at the ratio that has been learned."""
        slot = self.slot
        more_ratio = factors.FACTORS["reactive"].spread * self.X[leader, slot.names.index("reactive 1")]
        return np.asarray(slot.L + min(max(more_ratio, -MOST_RATIO_CHANGE), MOST_RATIO_CHANGE) * slot.per_ratio)

    def step_covariance(self, seconds: float, leader: int) -> Reals:
        """Of the change from one reading to the next: 2 (1 - exp(-Δt / τ)) for each state."""
        L = self._loading(leader)
        return (L * 2 * -np.expm1(-max(seconds, SHORTEST_STEP) / self.slot.lasts)) @ L.T

    def weigh_step(self, now: Restored, before: Restored, seconds: float, leader: int) -> Reals:
        """Each wiring's log-likelihood, if it has begun since the reading before. Any rival may have begun too."""
        both = now._replace(is_known=now.is_known & before.is_known)
        S = self.step_covariance(seconds, leader) + np.diag(now.noise)
        likelihood = self._fit((now.z - before.z[leader])[None], S, both, leader)
        return np.asarray((likelihood - self.rivals.costs[0]).max(axis=1))

    def predict(self, seconds: float) -> None:
        # x = F x,  P = F P Fᵀ + 1 - F²
        F = np.exp(-seconds / self.slot.lasts)
        self.X = F * self.X
        self.P = F[:, None] * self.P * F + np.diag(1 - F**2)

    def expected(self, leader: int) -> tuple[Reals, Reals]:
        """The mean of the measurements, and their covariance without the noise."""
        L = self._loading(leader)
        return self.slot.usual + L @ self.X[leader], L @ self.P @ L.T

    def update(self, now: Restored, prior_odds: Reals, weight: float, leader: int) -> Reals:
        """Returns the odds (wirings, rivals) after one look. Each wiring's states follow its likeliest rival."""
        slot = self.slot
        L = self._loading(leader)
        e = now.z - slot.usual - self.X @ L.T - slot.rival_means[:, None]
        self._free_source(now, e[0, leader], L, leader)
        of_active, of_reactive = np.sqrt(np.clip(SHOWN_MARGIN * self._shown, LEAST_SHOWN, LARGEST_SHOWN))
        as_shown = L * np.select([slot.is_active, slot.is_reactive], [of_active, of_reactive], 1)
        S = as_shown @ self.P @ as_shown.T + np.diag(now.noise)
        likelihood = self._fit(e, S, now, leader)
        is_hidden = self._may_be_sun(now) | self._is_not_shown(now)
        likelihood[is_hidden] = np.minimum(likelihood[is_hidden], likelihood[0])
        after = odds.weighed(prior_odds, weight * likelihood)

        # x = x + w P Lᵀ S⁻¹ e, where Student's t gives a reading that is far off a small weight w
        known = now.is_known
        rival = after.argmax(axis=1)
        best = after.max(axis=1).argmax()
        e = e[rival, np.arange(len(rival))][:, known]
        S = L @ self.P @ L.T + np.diag(now.noise + now.sag_variance[best]) + slot.rival_covariances
        precisions = np.linalg.inv(S[:, known][:, :, known])
        whitened = (precisions[rival] @ e[..., None])[..., 0]
        w = odds.robust_weight(np.abs(np.vecdot(whitened, e)), e.shape[1])
        PL = self.P @ L[known].T
        before = self.P
        P = before - w[best] * PL @ precisions[rival[best]] @ PL.T
        change = (w[:, None] * whitened) @ PL.T
        if slot.model.new_roofs.any():  # by day, P cannot tell consumption from PV, so lasting levels are not learned
            held = np.ix_(slot.is_lasting_level, slot.is_lasting_level)
            P[held] = before[held]
            change[:, slot.is_lasting_level] = 0
        self.X = self.X + change
        self.P = (P + P.T) / 2

        self._note_size(e[best], (L @ before @ L.T).diagonal() + now.noise, known, weight)
        return after

    def _may_be_sun(self, now: Restored) -> Mask:
        """By day, unknown roofs or skies can scale all phases. Without Q or without history, they can do anything."""
        is_hidden = self.wirings.is_rescaled.copy()
        has_q = now.is_known[len(self.slot.sag) : -len(self.slot.sag)].any()
        if not (has_q and self.slot.model.from_history):
            is_hidden[1:] = True
        is_hidden[self.wirings.like(self.named)] = False
        return np.asarray(is_hidden & self.slot.model.new_roofs.any() & self.doubts_gains)

    def _free_source(self, now: Restored, e: Reals, L: Reals, leader: int) -> None:
        """Voltages that step while the currents fit are the MV side's doing. They must accuse no CT."""
        phases = len(self.slot.sag)
        sd = np.sqrt(np.vecdot(L @ self.P, L) + now.noise + now.sag_variance[leader])
        if not now.is_known.all() or (np.abs(e) > ORDINARY * sd)[:-phases].any():
            return
        if (np.abs(e) > ORDINARY * sd)[-phases:].any():
            at = np.arange(len(self.P))[-2 * phases : -phases]
            self.P = self.P.copy()
            self.P[at, at] += (np.abs(e[-phases:]).max() / (SOURCE_SD * self._volts)) ** 2

    def _note_size(self, e: Reals, variances: Reals, is_known: Mask, weight: float) -> None:
        """A running mean of the squared innovations, of the active and of the reactive currents."""
        squares = np.full(len(is_known), np.nan)
        squares[is_known] = np.minimum(e**2 / variances[is_known], MOST_SHOWN)
        for k, part in enumerate(squares.reshape(3, -1)[:2]):
            if np.isfinite(part).any():
                self._shown[k] += weight * odds.INDEPENDENT_AFTER / SHOWN_LASTS * (np.nanmean(part) - self._shown[k])

    def _fit(self, e: Reals, S: Reals, now: Restored, leader: int) -> Reals:
        """The log-likelihoods (wirings, rivals) of innovations (rivals, wirings, measurements)."""
        known = now.is_known
        # The sag is in doubt by a share of itself, which differs between wirings. Their innovations are scaled for it.
        e = (e / np.sqrt(1 + now.sag_variance / S.diagonal()))[..., known]
        S = (S + self.slot.rival_covariances)[:, known][:, :, known]
        squares = np.abs(np.vecdot(e @ np.linalg.inv(S), e).T)
        likelihood = odds.log_likelihood(squares, np.linalg.slogdet(S).logabsdet, e.shape[-1])

        is_known = known[: len(self.slot.model.usual)]
        likelihood += (self._of_gains() @ is_known.reshape(2, -1).sum(axis=0))[:, None]
        if not is_known.all():  # leads can only be exchanged where all currents are whole
            likelihood[self.wirings.is_crossed] = np.minimum(likelihood[leader], likelihood[0])
        return likelihood

    def _of_gains(self) -> Reals:
        """(wirings, inputs). A reading's density is that of its restored value, divided by the gain for each part."""
        model = self.slot.model
        wirings = self.wirings
        is_named = wirings.like(self.named)
        log_gains = np.log(np.abs(wirings.gains))
        held_back = np.tile(np.clip(FEW_CUSTOMERS * model.by_chance, GAIN_DOUBT, 1), (len(log_gains), 1))
        if not self.doubts_gains and model.new_roofs.any():
            held_back[wirings.is_rescaled] = DULL_SKY_DOUBT
        elif not self.doubts_gains:
            held_back[:] = 0
        # A high gain is doubted too, but not once it is named: that would wear it down without evidence.
        doubt = np.where(is_named | wirings.is_rescaled, 0, HIGH_DOUBT)[:, None]
        return np.where(log_gains < 0, held_back - 1, -1 - doubt) * log_gains

    def _is_not_shown(self, now: Restored) -> Mask:
        """The ratios that this reading's size does not show: it is nearer to the usual one than to theirs.

        They could still gain from a reading that wavers little, as on any quiet night.
        """
        model = self.slot.model
        phases = len(model.load)
        usual = np.maximum(np.hypot(*model.usual.reshape(2, phases)), model.load) + LEAST_SD
        log_shares = np.log((np.hypot(*now.z[0, :-phases].reshape(2, phases)) + LEAST_SD) / usual)
        is_read = now.is_known[:phases]
        # One phase is held against the highest of the others too, since a holiday lowers them all.
        others = [min(max(log_shares[is_read & (np.arange(phases) != k)], default=0), 0) for k in range(phases)]
        mildest = math.log(RATIOS[0]) / 2
        is_low = (self.wirings.gains > 0) & (self.wirings.gains < 1)
        of_one = (is_low & (log_shares - others > -mildest)).any(axis=1)
        direction = np.sign(np.log(np.abs(self.wirings.gains[:, 0])))
        of_all = direction * log_shares[is_read].sum() < math.log(RATIOS[1]) / 2 * is_read.sum()
        return np.asarray(np.where(self.wirings.is_rescaled, of_all, of_one))


def mixed(restoring: Phasors, chances: Reals, currents: Sequence[complex]) -> tuple[Phasors, Reals]:
    """The mean of the currents that some wirings restore, and the variance of each part. What is unknown stays so."""
    read = np.array(currents, complex)
    each = restoring @ np.nan_to_num(read)
    mean = chances @ each
    variance = chances @ np.abs(each - mean) ** 2
    needs = restoring[chances.argmax()] != 0
    mean.real[needs @ np.isnan(read.real)] = np.nan
    mean.imag[needs @ np.isnan(read.imag)] = np.nan
    return mean, variance
