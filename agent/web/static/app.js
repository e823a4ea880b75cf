import { drawDay, drawDiagram, drawProfile, layOut, phaseName } from "./draw.js";

const $ = (id) => document.getElementById(id);
let feeder, layout, state, day, started, dayFetched = 0, answered = Date.now(), reachable = true;

async function get(route) {
  const reply = await fetch(`api/${route}`, { signal: AbortSignal.timeout(5000) });
  if (!reply.ok) throw new Error(`${route}: ${reply.status}`);
  return reply.json();
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function group(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function ago(seconds) {
  return seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// A voltage between two phases is higher, and so are its limits. This brings it to those of ordinary customers.
const scaled = (values, k) => values[k] / feeder.scales[feeder.points[k].phase];

// The watched point with the highest (sign 1) or lowest (sign -1) voltage among the customers.
function extreme(sign) {
  let best;
  feeder.points.forEach(({ bus }, k) => {
    const further = best === undefined || sign * scaled(state.voltage, k) > sign * scaled(state.voltage, best);
    if (feeder.buses[bus].customers.length && further) best = k;
  });
  return best;
}

function outside(k, widened) {
  const volts = scaled(state.voltage, k), band = widened ? 1.96 * scaled(state.voltage_sd, k) : 0;
  return volts + band > feeder.limits.over || volts - band < feeder.limits.under;
}

function showVerdict() {
  const health = state?.health, stale = !reachable || !health?.quality || health.quality.state === "stale";
  const served = feeder ? [...feeder.points.keys()].filter((k) => feeder.buses[feeder.points[k].bus].customers.length) : [];
  const count = (widened) => served.filter((k) => outside(k, widened)).length;
  let verdict = ["Live: all voltages within limits", "good"];
  if (!reachable) verdict = [`Stale: no answer from the gateway for ${ago((Date.now() - answered) / 1000)}`, "bad"];
  else if (stale) verdict = [health.quality ? "Stale: the meter gives no usable reading" : "Waiting for the first reading", "bad"];
  else if (count(false)) verdict = [`Live: ${count(false)} of ${served.length} customer phases outside limits`, "bad"];
  else if (count(true)) verdict = [`Live: ${count(true)} of ${served.length} customer phases possibly outside limits`, "warn"];
  else if (!health.ok || health.alarms.length) verdict = ["Live: voltages within limits; see alarms and health", "warn"];
  [$("verdict").textContent, $("verdict").className] = verdict;
  document.body.classList.toggle("stale", stale);
}

function showTiles() {
  const tile = (title, value, note, look) => group("div", element("span", title), element("b", value, look), element("small", note));
  const voltage = (title, k) => {
    const { bus, phase } = feeder.points[k], value = `${state.voltage[k].toFixed(1)} ± ${(1.96 * state.voltage_sd[k]).toFixed(1)} V`;
    return tile(title, value, `bus ${feeder.buses[bus].name}, ${phaseName(phase)}`, outside(k, false) ? "bad" : outside(k, true) ? "warn" : "");
  };
  const rating = feeder.transformer_kva, loading = rating ? `, ${Math.round((100 * state.kva) / rating)}% of ${rating} kVA` : "";
  $("tiles").replaceChildren(
    voltage("Highest voltage", extreme(1)),
    voltage("Lowest voltage", extreme(-1)),
    tile(state.kw < 0 ? "Reverse flow (export)" : "Import", `${Math.abs(state.kw).toFixed(1)} kW`, `${state.kva} kVA${loading}`),
    ...(feeder.conductors < 3 ? [] : [tile("Unbalance", `${state.unbalance_percent.toFixed(2)}%`, "at the worst bus")]),
  );
}

function showHealth() {
  const { health } = state, quality = health.quality;
  const alarms = health.alarms.map((alarm) =>
    element("li", `${alarm.message} (since ${new Date(alarm.since).toLocaleString()})`, alarm.certainty === "possible" ? "warn" : "bad"));
  $("alarms").replaceChildren(...(alarms.length ? alarms : [element("li", "None")]));
  const row = (name, text, ok) => group("tr", element("td", name), element("td", text, ok === undefined ? "" : ok ? "good" : "bad"));
  const rejected = Object.entries(quality?.rejected ?? {}).map(([channel, reason]) => `${channel}: ${reason}`);
  $("health").replaceChildren(
    row("estimate", quality ? [quality.state, ...quality.flags, ...rejected].join(", ") : "none yet", Boolean(quality) && quality.state !== "stale"),
    ...Object.entries(health.parts).map(([name, part]) => row(name, `${part.ok ? "✓" : "✗"} ${part.detail}`, part.ok)),
    row("outbox", `${health.outbox} waiting, ${health.outbox_dropped} lost`),
    ...Object.entries(health.offsets).map(([name, offset]) => row(`offset ${name}`, `${offset.volts.toFixed(2)} V`)),
    row("limits", `${feeder.limits.title}: ${feeder.limits.under} to ${feeder.limits.over} V`),
  );
}

function choose(name) {
  $("bus").value = name;
  refreshDay().catch(() => {});
}

async function refreshDay() {
  day = await get(`day?bus=${encodeURIComponent($("bus").value)}`);
  dayFetched = Date.now();
  show();
}

function show() {
  showVerdict();
  if (!state) return;
  showHealth();
  if (day) drawDay($("day"), day, feeder);
  if (!state.voltage) return;
  showTiles();
  drawDiagram($("diagram"), feeder, layout, state, $("bus").value, choose);
  drawProfile($("profile"), feeder, layout, state, Math.min(+$("diagram").getAttribute("height"), 460));
}

async function loadFeeder() {
  feeder = await get("feeder");
  layout = layOut(feeder.buses);
  $("site").textContent = feeder.site;
  document.title = `${feeder.site} · feederlens`;
  const watched = [...new Set(feeder.points.map((point) => point.bus))].map((k) => feeder.buses[k]);
  const furthest = watched.reduce((a, b) => (b.distance > a.distance ? b : a));
  watched.sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
  $("bus").replaceChildren(...watched.map((bus) => new Option(`bus ${bus.name}`, bus.name, false, bus === furthest)));
}

async function refresh() {
  try {
    const latest = await get("state");
    if (latest.started !== started) await loadFeeder();  // a restart may have brought another network
    [state, started, answered, reachable] = [latest, latest.started, Date.now(), true];
    if (Date.now() - dayFetched > 1000 * Math.min(day?.period ?? 0, 60)) await refreshDay();
  } catch {
    reachable = false;
  }
  setTimeout(refresh, 2000);
  show();
}

$("bus").addEventListener("change", () => choose($("bus").value));
addEventListener("resize", () => state && show());
refresh();
