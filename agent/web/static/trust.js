// Why to trust the estimates: their quality, the network's records, the last validation, and the sensors.

import { $, fill, h, table } from "./dom.js";
import { banded, count, date, lasting } from "./words.js";

const STATES = {
  good: ["good", "✓ Good: the estimates can be acted on."],
  degraded: ["warn", "! Degraded: something is missing or in doubt."],
  stale: ["bad", "✕ Stale: do not use these estimates."],
};

// Flags that leave an estimate good are no praise, so they stay plain.
export function adviceItems(advice) {
  return advice.map(({ name, state, meaning, action }) => {
    const look = name === "phase-lost" ? "bad" : state === "good" ? "" : STATES[state][0];
    return h("li", h(`span.${look}`, meaning), action && h("span", ` ${action}`), h("code", name));
  });
}

function records({ records: kind, calibrated_on: period }) {
  if (kind === "exact") return h("dd", "The records are declared to be exact.");
  if (kind === "unverified") return h("dd.warn", "Not calibrated. Cables and phases are as the records have them.");
  return h("dd", period ? `Calibrated on smart meters' data from ${date(period[0])} to ${date(period[1])}.` : "Calibrated.");
}

function validation(scored) {
  if (!scored) return h("dd", "None yet. Run feederlens validate with the site file.");
  const { error, coverage, busbar_error: busbarError, customers, start, end, is_current: isCurrent } = scored;
  return h(`dd.${isCurrent && coverage >= 90 && error < busbarError ? "" : "warn"}`,
    `The mean error was ${error.toFixed(2)} V at ${count(customers, "smart meter")}, from ${date(start)} to ${date(end)}. `,
    `The 95% band held ${coverage.toFixed(0)}%. The busbar's voltage alone was off by ${busbarError.toFixed(2)} V.`,
    !isCurrent && " The network or the method has changed since, so validate again.");
}

function sensors(feeder, { sensors: pairs, health }) {
  const rows = pairs.map(({ sensor, channel, unit, age, reading, estimate, sd, rejected }) => {
    const offset = health.offsets[`${sensor}/${channel}`];
    return h("tr", h("td.name", sensor, h("small", `${channel}, ${lasting(age)} ago`)),
      h(`td.number.${rejected ? "warn" : ""}`, `${reading.toFixed(1)} ${unit}`,
        rejected ? h("small", `! ${rejected}`) : offset && h("small", `offset ${offset.volts > 0 ? "+" : ""}${offset.volts.toFixed(1)} V`)),
      h("td.number", estimate === null ? "none" : banded(estimate, sd, unit)));
  });
  for (const { name } of feeder.sensors.filter((each) => !pairs.some(({ sensor }) => sensor === each.name))) {
    rows.push(h("tr", h("td.name", name), h("td.number.warn", "none yet"), h("td")));
  }
  if (!rows.length) return h("dd", "None. The estimates rest on the transformer's meter and the load history.");
  return h("dd", table(["Sensor", "Reading>", "Estimate>"], rows), h("small", "A reading that is accepted goes into the estimate, less its offset, so the two are not independent."));
}

export function showTrust(feeder, state) {
  const quality = state.health.quality;
  const [look, words] = quality ? STATES[quality.state] : ["bad", "There is no estimate yet."];
  const withoutPhase = quality?.state === "good" && quality.flags.includes("phase-lost");
  fill($("trust"), [
    h("dt", "Quality"),
    h("dd", withoutPhase ? h("b.warn", state.dead_phases.length < feeder.conductors ? "! The estimates hold for the phases that are left." : "! There is no supply at the busbar.") : h(`b.${look}`, words), h("ul", adviceItems(state.advice))),
    h("dt", "Network"), records(feeder),
    h("dt", "Validation"), validation(state.validation),
    h("dt", "Sensors"), sensors(feeder, state),
  ]);
}

export function healthItems(health) {
  return [
    ...Object.entries(health.parts).flatMap(([name, { ok, detail }]) => [h("dt", name), h(`dd.${ok ? "" : "bad"}`, `${ok ? "✓" : "✕"} ${detail}`)]),
    h("dt", "outbox"), h(`dd.${health.outbox_dropped ? "warn" : ""}`, `${health.outbox} waiting, ${health.outbox_dropped} lost`),
    h("dt", "release"), h("dd", `${health.release}, running for ${lasting(health.uptime)}`),
  ];
}
