// The verdict and the tiles at the top.

import { $, fill, linkTo, tile } from "./dom.js";
import { loadLook, STATUS, worstOf } from "./figures.js";
import { banded, count, lasting, phaseName } from "./words.js";

function verdict(state, customers, silentFor) {
  if (silentFor !== undefined) return [`Stale: no answer from the gateway for ${lasting(silentFor)}`, "bad"];
  const { quality, ok, alarms } = state.health;
  const of = (...states) => customers.filter(({ status }) => states.includes(status)).length;
  if (!quality) return ["Waiting for the first reading", "bad"];
  if (quality.state === "stale") return ["Stale: the estimates cannot be used", "bad"];
  const share = (number) => `${number} of ${count(customers.length, "customer")}`;
  const lost = state.dead_phases.map(phaseName).join(", ");
  const broken = alarms.find(({ kind }) => kind === "neutral-broken");
  if (broken) return [`Danger: a ${broken.certainty} broken neutral, with ${share(broken.customers.length)} beyond it`, "bad"];
  if (lost) return [`${lost} lost: ${share(of("dead"))} without supply`, "bad"];
  if (of("dead")) return [`Live: ${share(of("dead"))} without supply${of("cut") ? `, and perhaps ${of("cut")} more` : ""}`, "bad"];
  if (of("over", "under")) return [`Live: ${share(of("over", "under"))} outside limits`, "bad"];
  if (of("high", "low")) return [`Live: ${share(of("high", "low"))} possibly outside limits`, "warn"];
  if (!ok || alarms.length) return ["Live: voltages within limits; see alarms and health", "warn"];
  return quality.state === "good" ? ["Live: all voltages within limits", "good"] : ["Live: voltages within limits, but the estimates are degraded", "warn"];
}

// `silentFor` is the seconds since the gateway's last answer, if it has stopped answering.
export function showVerdict(state, customers, silentFor) {
  const [words, look] = verdict(state, customers, silentFor);
  if ($("verdict").textContent !== words) Object.assign($("verdict"), { textContent: words, className: look });
  document.body.classList.toggle("stale", silentFor !== undefined || (state.health.quality?.state ?? "stale") === "stale");
}

export function showTiles(feeder, state, customers) {
  const live = customers.flatMap(({ name, points }) => points.filter(({ volts, status }) => volts && status !== "cut").map((point) => ({ ...point, name })));
  const voltage = (title, sign) => {
    const point = worstOf(live, (a, b) => sign * (b.scaled - a.scaled));
    if (!point) return tile(title, "no supply", "bad");
    const status = STATUS[point.status];
    const words = `, ${phaseName(point.phase)}${status.sign && `: ${status.sign} ${status.words}`}`;
    return tile(title, banded(point.volts, point.sd, "V"), status.look, linkTo("customer", point.name), words);
  };
  const percent = (100 * Math.max(...state.amperes)) / feeder.transformer_amperes;
  const isRated = Boolean(feeder.transformer_kva);
  const load = `${state.kva} kVA${isRated ? `; the fullest phase is at ${percent.toFixed(0)}%` : ""}`;
  const unbalance = state.dead_phases.length ? ["a phase is lost", "bad"] : [`${state.unbalance_percent.toFixed(2)}%`, "", "at the worst bus"];
  fill($("tiles"), [
    voltage("Highest voltage", 1),
    voltage(customers.some(({ volts }) => !volts) ? "Lowest live voltage" : "Lowest voltage", -1),
    tile(state.kw < 0 ? "Reverse flow (export)" : "Import", `${Math.abs(state.kw).toFixed(1)} kW`, isRated ? loadLook(percent) : "", load),
    ...(feeder.conductors < 3 ? [] : [tile("Unbalance", ...unbalance)]),
  ]);
}
