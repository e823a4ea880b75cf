// Alarms as a table: those that last, and then those that have ended.

import { fill, h, table } from "./dom.js";
import { clock, dayOf, lasting, phaseName } from "./words.js";

const FIRST_ENDED = 3;
const FIRST_NAMES = 3;
const UNITS = { overvoltage: " V", undervoltage: " V" };
const SIGNS = { bad: "✕", warn: "!", ended: "✓ ended:" };
const opened = new Set(); // alarms whose whole message is shown, and "all" for the whole history

function toggle(name, text, again) {
  return h("button.plain", { type: "button", value: name, onclick: () => (opened.delete(name) || opened.add(name), again()) }, text);
}

function row(alarm, nameOf, again) {
  const { kind, subject, message, place, phase, value, limit, certainty, customers, customer_count: concerned, since, until } = alarm;
  const name = JSON.stringify([kind, subject, since]);
  const isOpen = opened.has(name);
  const unit = UNITS[kind] ?? "%";
  let look = certainty === "possible" && kind !== "neutral-broken" ? "warn" : "bad";
  if (until) look = "ended";
  const named = isOpen ? customers : customers.slice(0, FIRST_NAMES);
  const where = [place ?? subject, phase && phaseName(phase)].filter(Boolean).join(" ");
  const against = certainty === "possible" ? ", with its band past" : " against";
  const short = value === null ? message : `${until ? "at worst " : ""}${value.toFixed(1)}${unit}${against} ${limit}${unit}, at ${where}`;
  const when = since ? `${dayOf(since)} ${clock(since)}` : "earlier";
  const length = until && (since ? `, for ${lasting((new Date(until) - new Date(since)) / 1000)}` : `, until ${dayOf(until)} ${clock(until)}`);
  return h(`tr.${isOpen ? "open" : ""}`,
    h(`td.kind.${look}`, `${SIGNS[look]} ${certainty === "possible" ? "possible " : ""}${kind.replaceAll("-", " ")}`),
    h("td.when", until ? `${when}${length}` : `since ${when}`),
    h("td.what", h("span", isOpen ? message : short)),
    h("td.who", h("span", concerned > named.length && `${concerned}: `, named.flatMap((each, k) => [k ? ", " : "", nameOf(each)]), concerned > named.length && "…")),
    h("td.more", toggle(name, isOpen ? "less" : "more", again)));
}

// `nameOf` turns a customer's name into what is shown for it.
export function showAlarms(node, alarms, nameOf = (name) => name) {
  node.again = () => showAlarms(node, alarms, nameOf);
  const again = () => node.again();
  const active = alarms.filter(({ until }) => !until).length;
  const shown = opened.has("all") ? alarms : alarms.slice(0, active + FIRST_ENDED);
  fill(node, [
    !active && h("p", "None now."),
    shown.length && table(["Alarm", "When", "What", "Customers", ""], shown.map((alarm) => row(alarm, nameOf, again))),
    alarms.length > active + FIRST_ENDED && toggle("all", opened.has("all") ? "Show fewer" : `Show all ${alarms.length}`, again),
  ].filter(Boolean));
}
