// What the gateway's state means for each point, customer and cable.

import { BAND, wiresOf } from "./words.js";

// From the worst on. A voltage is "high" or "low" when only its band passes the limit,
// and "cut" when its band reaches down to zero.
export const STATUS = {
  dead: { rank: 0, words: "no supply", sign: "✕", look: "bad" },
  cut: { rank: 0.5, words: "may have no supply", sign: "?", look: "bad" },
  over: { rank: 1, words: "too high", sign: "▲", look: "bad" },
  under: { rank: 1, words: "too low", sign: "▼", look: "bad" },
  high: { rank: 2, words: "may be high", sign: "△", look: "warn" },
  low: { rank: 2, words: "may be low", sign: "▽", look: "warn" },
  within: { rank: 3, words: "within", sign: "", look: "" },
};
export const worstFirst = (a, b) => STATUS[a.status].rank - STATUS[b.status].rank || a.margin - b.margin;
export const worstOf = (list, order = worstFirst) => list.reduce((a, b) => (a && order(a, b) <= 0 ? a : b), undefined);
export const onWire = (wire) => ({ phase }) => !wire || wiresOf(phase).includes(wire);
export const loadLook = (percent, band = 0) => (percent > 100 ? "bad" : percent + band > 80 ? "warn" : "");

// A voltage between two phases is higher, and so are its limits. `scaled` brings it to those of ordinary customers.
export function judgePoints(feeder, state) {
  const { under, over } = feeder.limits;
  return feeder.points.map(({ bus, phase }, k) => {
    const volts = state.voltage[k];
    const sd = state.voltage_sd[k];
    const scale = feeder.scales[phase];
    const scaled = volts / scale;
    const margin = Math.min(over - scaled, scaled - under);
    const band = (BAND * sd) / scale;
    const isHigh = scaled > (under + over) / 2;
    const status = !volts ? "dead" : band >= scaled ? "cut" : margin < 0 ? (isHigh ? "over" : "under") : margin < band ? (isHigh ? "high" : "low") : "within";
    return { bus, phase, volts, sd, scaled, band, margin, status, truth: state.truth && state.truth[k] / scale };
  });
}

// Each is judged by its worst phase. With a `wire`, those that are not on it are left out.
export function judgeCustomers(feeder, points, wire = 0) {
  return feeder.customers.flatMap(({ name, points: own }, index) => {
    const all = own.map((k) => points[k]);
    const worst = worstOf(all.filter(onWire(wire)));
    return worst ? [{ ...worst, name, index, points: all }] : [];
  }).sort(worstFirst);
}

// For each bus, the cable that feeds it: its most loaded phase, and the worst live voltage beyond it. `percent` is null
// where it has no rating. A conductor is off if it is dead at the busbar, or if all that it feeds has no supply.
export function judgeCables(feeder, state, points, wire = 0) {
  const { buses } = feeder;
  const mains = new Set(buses.map(({ parent }) => parent));
  const cables = buses.map(({ line }, bus) => ({ bus, line, wires: [], amperes: -1, percent: null, live: new Set(), dead: new Set() }));
  const note = (cable, point) => point && (cable.voltage = worstOf([cable.voltage, point].filter(Boolean)));
  for (const point of points) {
    // No voltage between two conductors leaves open which of them is dead.
    (point.volts ? wiresOf(point.phase) : [point.phase]).forEach((each) => cables[point.bus][point.volts ? "live" : "dead"].add(each));
    if (point.volts && onWire(wire)(point)) note(cables[point.bus], point);
  }
  for (let bus = buses.length - 1; bus > 0; bus--) {
    const above = cables[buses[bus].parent];
    note(above, cables[bus].voltage);
    for (const kind of ["live", "dead"]) cables[bus][kind].forEach((each) => above[kind].add(each));
  }
  const isOff = ({ live, dead }, each) => state.dead_phases.includes(each) || (dead.has(each) && !live.has(each));
  feeder.branches.forEach(({ bus, phase }, k) => {
    if (wire && phase !== wire) return;
    const cable = cables[bus];
    const rating = buses[bus].ampacity;
    const [amperes, sd] = isOff(cable, phase) ? [0, 0] : [state.current[k], state.current_sd[k]];
    cable.wires.push(phase);
    if (amperes > cable.amperes) Object.assign(cable, { phase, amperes, sd, rating, percent: rating && (100 * amperes) / rating });
  });
  for (const cable of cables) {
    // A service is shown dead with its customers, even if it has spare conductors.
    const isDeadService = !mains.has(cable.bus) && cable.dead.size > 0;
    cable.isDead = !cable.voltage && (isDeadService || cable.wires.every((each) => isOff(cable, each)));
    cable.voltage ??= cables[buses[cable.bus].parent].voltage;
  }
  return cables;
}
