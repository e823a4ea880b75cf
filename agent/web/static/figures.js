// What the gateway's state means for each point, customer and cable.

import { BAND, wiresOf } from "./words.js";

// From the worst on. A voltage is "high" or "low" when only its band passes the limit.
export const STATUS = {
  dead: { rank: 0, words: "no supply", sign: "✕", look: "bad" },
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
    const volts = state.voltage[k], sd = state.voltage_sd[k], scale = feeder.scales[phase], scaled = volts / scale;
    const margin = Math.min(over - scaled, scaled - under), band = (BAND * sd) / scale, isHigh = scaled > (under + over) / 2;
    const status = !volts ? "dead" : margin < 0 ? (isHigh ? "over" : "under") : margin < band ? (isHigh ? "high" : "low") : "within";
    return { bus, phase, volts, sd, scaled, band, margin, status, truth: state.truth && state.truth[k] / scale };
  });
}

// Each is judged by its worst phase. With a `wire`, those that are not on it are left out.
export function judgeCustomers(feeder, points, wire = 0) {
  return feeder.customers.flatMap(({ name, points: own }, index) => {
    const all = own.map((k) => points[k]), worst = worstOf(all.filter(onWire(wire)));
    return worst ? [{ ...worst, name, index, points: all }] : [];
  }).sort(worstFirst);
}

// For each bus, the cable that feeds it, on its most loaded phase. `percent` is null where it has no rating.
export function judgeCables(feeder, state, wire = 0) {
  const cables = feeder.buses.map(({ line }, bus) => ({ bus, line, wires: [], amperes: -1, percent: null }));
  feeder.branches.forEach(({ bus, phase }, k) => {
    if (wire && phase !== wire) return;
    const cable = cables[bus], rating = feeder.buses[bus].ampacity, isDead = state.dead_phases.includes(phase);
    const amperes = isDead ? 0 : state.current[k];
    cable.wires.push(phase);
    if (amperes > cable.amperes) Object.assign(cable, { phase, amperes, sd: isDead ? 0 : state.current_sd[k], rating, percent: rating && (100 * amperes) / rating });
  });
  return cables;
}

// Gives each cable the worst live voltage beyond it. It is dead only if none of its own conductors can be live, or
// if it is the service of customers without supply.
export function addVoltages(cables, feeder, state, customers, wire) {
  const live = cables.map(() => undefined), deadWires = cables.map(() => new Set(state.dead_phases));
  const note = (bus, point) => point && (live[bus] = worstOf([live[bus], point].filter(Boolean)));
  for (const point of customers.flatMap((customer) => customer.points).filter(onWire(wire))) {
    if (point.status !== "dead") note(point.bus, point);
    else if (wiresOf(point.phase).length === 1) deadWires[point.bus].add(point.phase);
  }
  for (let bus = cables.length - 1; bus > 0; bus--) {
    const { parent } = feeder.buses[bus];
    note(parent, live[bus]);
    deadWires[bus].forEach((dead) => deadWires[parent].add(dead));
  }
  const mains = new Set(feeder.buses.map(({ parent }) => parent)), served = new Set(customers.map(({ bus }) => bus));
  cables.forEach((cable, bus) => {
    const isService = served.has(bus) && !mains.has(bus);
    cable.isDead = !live[bus] && (isService || cable.wires.every((each) => deadWires[bus].has(each)));
    cable.voltage = live[bus] ?? cables[feeder.buses[bus].parent].voltage;
  });
  return cables;
}
