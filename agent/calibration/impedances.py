"""Fit the impedances to the smart meters' voltages, by Gauss-Newton steps from the records.

The unknowns φ are the logs of a factor for each line, and for each cable's R and X. They move each branch's R and X by
θ = L φ, and each meter's voltage by the sum of θ · drop along its path. Each meter's mean is taken off, which leaves
its gain out. The weights W allow for errors that neighbours share. With the records' doubt Λ as the prior,

    H = Jᵀ W J,    g = Jᵀ W r,    φ = Λ Lᵀ (I + H L Λ Lᵀ)⁻¹ (g + H L φ before)

so a value moves only as far as the data outweighs that doubt.
"""

from dataclasses import dataclass, replace

import numpy as np

from agent.arrays import Indices, Reals, blocks
from agent.calibration.flow import Drops
from agent.calibration.residuals import Weights
from agent.network.feeder import Feeder
from agent.network.model import Network

LARGEST_STEP = 0.7
LEAST_DROP_SD = 0.02


@dataclass(frozen=True)
class Factors:
    """φ and its standard deviations: for the lines, the cables' R, and the cables' X."""

    network: Network  # the records
    logs: Reals
    sd: Reals

    @classmethod
    def of_records(cls, network: Network) -> "Factors":
        sd = [line.sd or 0 for line in network.lines] + 2 * [cable.sd or 0 for cable in network.cables.values()]
        return cls(network, np.zeros(len(sd)), np.array(sd, float))

    @property
    def parts(self) -> list[slice]:
        return blocks(len(self.network.lines), len(self.network.cables), len(self.network.cables))

    def applied(self) -> Network:
        of_lines, of_r, of_x = self.parts
        factors = np.exp(self.logs).tolist()
        sds = self.sd.tolist()
        lines = []
        for line, factor, sd in zip(self.network.lines, factors[of_lines], sds[of_lines], strict=True):
            corrected = line.factor if factor == 1 else round((line.factor or 1) * factor, 4)
            lines.append(replace(line, factor=corrected, sd=round(sd, 3)))
        cables = {}
        for k, (name, cable) in enumerate(self.network.cables.items()):
            r = _scaled(cable.r, factors[of_r.start + k])
            x = _scaled(cable.x, factors[of_x.start + k])
            cables[name] = replace(cable, r=r, x=x, sd=round(sds[of_r.start + k], 3))
        return replace(self.network, lines=tuple(lines), cables=cables)

    def to_branches(self, feeder: Feeder) -> Reals:
        """L: each line's and cable's share of each branch's R, and then of its X."""
        network = self.applied()
        of_cables = self.parts[1:]
        cable_at = {name: k for k, name in enumerate(network.cables)}
        L = np.zeros((2, len(feeder.buses), len(self.logs)))
        for k, line in enumerate(network.lines):
            bus = feeder.line_bus.get(line.name.lower())
            if bus is not None:
                cable = network.cables[line.cable]
                for shares, matrix, part in zip(L, (cable.r, cable.x), of_cables, strict=True):
                    ohms = abs(matrix[0][0]) * line.length * (line.factor or 1)
                    shares[bus, [k, part.start + cable_at[line.cable]]] += ohms
        return np.concatenate(L / (L.sum(axis=2, keepdims=True) / 2 + 1e-15))


def _scaled(matrix: tuple[tuple[float, ...], ...], factor: float) -> tuple[tuple[float, ...], ...]:
    if factor == 1:
        return matrix
    return tuple(tuple(round(value * factor, 6) for value in row) for row in matrix)


@dataclass(frozen=True)
class Fit:
    factors: Factors
    covariance: Reals  # of θ


def paths(feeder: Feeder, terminals: Indices) -> Reals:
    """(terminals, 2 · buses): how far a branch's R, or X, lies on the way to a terminal."""
    return np.tile(feeder.routes(terminals).T, 2)


def fit_step(
    feeder: Feeder, factors: Factors, found: Drops, terminals: Indices, residuals: Reals, weights: Weights
) -> Fit:
    """`residuals` are (intervals, terminals), without their means, and zero in gaps."""
    A = paths(feeder, terminals)
    drops = found.volts
    phase = found.phase[terminals]
    W = weights.W
    # The common patterns in time come first, each with its own weights. Then all the rest.
    patterns = weights.patterns.astype(np.float32)
    along = np.tensordot(patterns.T, drops, 1)
    H: Reals = np.zeros((A.shape[1], A.shape[1]))
    g: Reals = np.zeros(A.shape[1])
    for pattern, its_drops, its_W in zip(patterns.T, along, weights.of_patterns, strict=True):
        J = A * its_drops[phase]
        H += J.T @ its_W @ J
        g += J.T @ its_W @ (pattern @ residuals)
    by_phase = [
        (phase == k, drops[:, k] - drops[:, k].mean(axis=0) - patterns @ along[:, k]) for k in range(drops.shape[1])
    ]
    for first, (here, its_drops) in enumerate(by_phase):
        g += np.vecdot((residuals @ W[:, here] @ A[here]).T, its_drops.T)
        for second, (there, other_drops) in enumerate(by_phase[: first + 1]):
            block = (A[here].T @ W[np.ix_(here, there)] @ A[there]) * (its_drops.T @ other_drops)
            H += block if first == second else block + block.T

    # φ = Λ Lᵀ (I + H L Λ Lᵀ)⁻¹ (g + H L φ before)
    L = factors.to_branches(feeder)
    variance = Factors.of_records(factors.network).sd ** 2
    prior = (L * variance) @ L.T
    inverse = np.linalg.inv(np.eye(len(prior)) + H @ prior)
    best = variance * (L.T @ (inverse @ (g + H @ (L @ factors.logs))))
    sd = np.sqrt(np.abs(variance - variance**2 * np.vecdot(L.T, (inverse @ H @ L).T)))
    logs = factors.logs + np.clip(best - factors.logs, -LARGEST_STEP, LARGEST_STEP)
    return Fit(Factors(factors.network, logs, sd), prior @ inverse)


def drop_sd(feeder: Feeder, covariance: Reals, drops: Drops, terminals: Indices) -> Reals:
    """What stays unknown of each terminal's drop, as a share of that drop."""
    A = paths(feeder, terminals)
    found = np.zeros(len(terminals))
    for phase, volts in enumerate(drops.volts.swapaxes(0, 1)):
        here = drops.phase[terminals] == phase
        squares = volts.T @ volts
        unknown = np.vecdot(A[here] @ (covariance * squares), A[here])
        whole = np.vecdot(A[here] @ squares, A[here])
        found[here] = np.sqrt(np.abs(unknown) / (whole + 1e-12))
    return np.maximum(found, LEAST_DROP_SD)
