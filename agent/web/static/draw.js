// SVG drawing. Names from users' files are only ever set as text.

const PHASE_COLOURS = { 1: "#b45309", 2: "#0f766e", 3: "#6d28d9", 12: "#be185d", 23: "#1d4ed8", 31: "#4d7c0f" };
const SCALE = [[105, 165, 230], [150, 210, 205], [130, 200, 140], [215, 215, 110], [245, 160, 50]];
const UNDER = "#1233a8", OVER = "#c62828";  // kept for voltages outside the limits

function add(parent, tag, attributes = {}, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

function clear(svg, height) {
  svg.replaceChildren();
  svg.setAttribute("height", height);
  return svg.getBoundingClientRect().width;
}

export const phaseName = (phase) => [...String(phase)].map((wire) => `L${wire}`).join("–");
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const linear = (a, b, from, to) => (value) => from + ((value - a) / (b - a || 1)) * (to - from);
const path = (points) => points.map(([x, y], k) => `${k ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");

function ticks(low, high, count, steps) {
  const rough = (high - low || 1) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = (steps ?? [1, 2, 5, 10].map((k) => k * power)).find((size) => size >= rough) ?? rough;
  const found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) found.push(+(k * step).toFixed(6));
  return found;
}

function colour(volts, { under, over }) {
  if (volts < under || volts > over) return volts < under ? UNDER : OVER;
  const at = Math.min(Math.max((volts - under) / (over - under), 0), 0.9999) * (SCALE.length - 1), k = Math.floor(at);
  return `rgb(${SCALE[k].map((part, c) => Math.round(part + (SCALE[k + 1][c] - part) * (at - k)))})`;
}

// The voltage axis, fitted to the values. A limit that is far outside them is named at the edge.
function voltageAxis(svg, values, limits, width, height) {
  let low = least(values), high = most(values);
  const reach = Math.max(high - low, 4);
  if (limits.over - high < reach) high = Math.max(high, limits.over);
  if (low - limits.under < reach) low = Math.min(low, limits.under);
  const margin = Math.max((high - low) * 0.08, 0.5);
  const y = linear((low -= margin), (high += margin), height - 24, 26);
  for (const tick of ticks(low, high, 6)) {
    add(svg, "line", { class: "grid", x1: 46, x2: width, y1: y(tick), y2: y(tick) });
    add(svg, "text", { x: 42, y: y(tick) + 4, "text-anchor": "end" }, `${tick} V`);
  }
  for (const [limit, name] of [[limits.over, "upper"], [limits.under, "lower"]]) {
    const at = Math.min(Math.max(limit, low), high), arrow = limit > high ? " ↑" : limit < low ? " ↓" : "";
    if (!arrow) add(svg, "line", { class: "limit", x1: 46, x2: width, y1: y(at), y2: y(at) });
    const shift = arrow && name === "upper" ? 10 : -4;
    if (!arrow || (name === "upper") === (limit > high)) {
      add(svg, "text", { class: "limit", x: 50, y: y(at) + shift }, `${name} limit ${limit} V${arrow}`);
    }
  }
  return y;
}

// Voltages between two phases are divided by their scale, to share the axis and the limits with the others.
function legend(svg, phases, scales, extra) {
  let x = 47;
  for (const phase of phases) {
    const label = phaseName(phase) + (scales[phase] === 1 ? "" : ` ÷ ${scales[phase] === 2 ? 2 : "√3"}`);
    add(svg, "circle", { cx: x + 5, cy: 9, r: 5, fill: PHASE_COLOURS[phase] });
    x += 26 + add(svg, "text", { x: x + 14, y: 13 }, label).getComputedTextLength();
  }
  add(svg, "text", { x, y: 13 }, extra);
}

// Buses come parents first. Each bus's longest branch keeps its row, and the others take new rows below.
export function layOut(buses) {
  const children = buses.map(() => []), reach = buses.map((bus) => bus.distance), rows = buses.map(() => 0);
  for (let k = buses.length - 1; k > 0; k--) {
    const parent = buses[k].parent;
    children[parent].push(k);
    reach[parent] = Math.max(reach[parent], reach[k]);
    rows[k] ||= 1;
    rows[parent] += rows[k];
  }
  const row = buses.map(() => 0);
  buses.forEach((_, k) => {
    let next = row[k];
    for (const child of children[k].sort((a, b) => reach[b] - reach[a])) {
      row[child] = next;
      next += rows[child];
    }
  });
  return { row, rows, reach };
}

export function drawDiagram(svg, feeder, layout, state, chosen, choose) {
  const { buses, limits } = feeder, count = Math.max(layout.rows[0], 1);
  const height = Math.min(Math.max(count * 7 + 70, 340), 900), width = clear(svg, height);
  const x = linear(0, layout.reach[0], 16, width - 16), gap = (height - 70) / count;
  const y = (k) => 18 + gap * (layout.row[k] + 0.5), radius = Math.min(Math.max(gap * 0.55, 2.5), 7);

  // A bus shows its phase that is nearest to a limit; a bus without customers shows the worst beyond it.
  const middle = (limits.under + limits.over) / 2, worse = (a, b) => (a === undefined || Math.abs(b - middle) > Math.abs(a - middle) ? b : a);
  const own = [], labels = buses.map((bus) => [bus.name, ...bus.customers].join(", "));
  feeder.points.forEach(({ bus, phase }, k) => {
    own[bus] = worse(own[bus], state.voltage[k] / feeder.scales[phase]);
    labels[bus] += `\n${phaseName(phase)}: ${state.voltage[k].toFixed(1)} ± ${(1.96 * state.voltage_sd[k]).toFixed(1)} V`;
  });
  const shown = [...own];
  for (let k = buses.length - 1; k > 0; k--) {
    const parent = buses[k].parent;
    if (own[parent] === undefined && shown[k] !== undefined) shown[parent] = worse(shown[parent], shown[k]);
  }

  const boxes = feeder.areas.map(({ name, bus }) => {
    const left = x(buses[bus].distance) - 9, top = y(bus) - Math.min(gap * 0.45, 24);
    const size = { width: x(layout.reach[bus]) - left + 10, height: gap * (layout.rows[bus] - 1) + 2 * (y(bus) - top) };
    add(svg, "rect", { class: "area", x: left, y: top, rx: 6, ...size });
    return { name, left, right: left + size.width, bottom: top + size.height };
  });
  buses.forEach(({ parent, distance }, k) => {
    const from = x(buses[parent].distance), d = path([[from, y(parent)], [from, y(k)], [x(distance), y(k)]]);
    if (k) add(svg, "path", { d, fill: "none", stroke: colour(shown[k] ?? middle, limits), "stroke-width": Math.min(radius * 0.6, 3.5) });
  });
  for (const [end, bus] of feeder.ties) {
    const tie = add(svg, "path", { class: "tie", d: path([end, bus].map((k) => [x(buses[k].distance), y(k)])), stroke: "#555", "stroke-dasharray": "4 3" });
    add(tie, "title", {}, `a loop closes at bus ${buses[bus].name}`);
  }
  for (const { name, left, right, bottom } of boxes.length <= 16 ? boxes : []) {
    const place = gap < 14 ? { x: right - 4, "text-anchor": "end" } : { x: Math.min(left + 4, width - 70) };
    add(svg, "text", { class: "name", y: bottom - 4, ...place }, `area ${name}`);
  }
  own.forEach((volts, k) => {
    const look = { class: buses[k].name === chosen ? "bus chosen" : "bus", fill: colour(volts, limits) };
    const node = k ? add(svg, "circle", { cx: x(buses[k].distance), cy: y(k), r: radius, ...look })
      : add(svg, "rect", { x: x(0) - 9, y: y(0) - 9, width: 18, height: 18, ...look });
    add(node, "title", {}, labels[k]);
    node.addEventListener("pointerdown", () => choose(buses[k].name));
  });
  for (const { name, bus } of feeder.sensors) {
    const mark = add(svg, "path", { class: "sensor", d: `M${x(buses[bus].distance)} ${y(bus) - radius}l-5 -9h10z`, fill: "#111" });
    add(mark, "title", {}, `sensor ${name}`);
  }

  const bar = Math.min(width - 190, 240);
  for (let k = 0; k < 40; k++) {
    const fill = colour(limits.under + ((limits.over - limits.under) * (k - 3.5)) / 32, limits);
    add(svg, "rect", { x: (bar * k) / 40, y: height - 30, width: bar / 40 + 0.5, height: 10, fill });
  }
  add(svg, "text", { x: 0, y: height - 5 }, `< ${limits.under} V`);
  add(svg, "text", { x: bar, y: height - 5, "text-anchor": "end" }, `> ${limits.over} V`);
  add(svg, "text", { x: width, y: height - 20, "text-anchor": "end" }, "■ transformer · ● customer");
  add(svg, "text", { x: width, y: height - 5, "text-anchor": "end" }, `▼ sensor · ↔ ${Math.round(layout.reach[0])} m`);
}

export function drawProfile(svg, feeder, layout, state, height) {
  const scaled = (values) => values?.map((value, k) => value / feeder.scales[feeder.points[k].phase]);
  const [voltage, sd, truth] = [state.voltage, state.voltage_sd, state.truth].map(scaled);
  const width = clear(svg, height), band = sd.map((each) => 1.96 * each);
  const edges = voltage.flatMap((volts, k) => [volts - band[k], volts + band[k]]);
  const y = voltageAxis(svg, edges.concat(truth ?? []), feeder.limits, width, height);
  const x = linear(0, layout.reach[0], 56, width - 12);
  for (const tick of ticks(0, layout.reach[0], width / 90)) {
    add(svg, "text", { x: Math.min(x(tick), width - 20), y: height - 5, "text-anchor": "middle" }, `${tick} m`);
  }
  feeder.points.forEach(({ bus, phase }, k) => {
    const at = x(feeder.buses[bus].distance), volts = voltage[k], tint = PHASE_COLOURS[phase];
    add(svg, "path", { d: path([[at, y(volts - band[k])], [at, y(volts + band[k])]]), stroke: tint, "stroke-width": 6, opacity: 0.2 });
    add(add(svg, "circle", { cx: at, cy: y(volts), r: 3.5, fill: tint }), "title", {}, `${feeder.buses[bus].name} ${phaseName(phase)}: ${state.voltage[k]} V`);
    if (state.truth) add(svg, "path", { class: "truth", d: `M${at - 3} ${y(truth[k]) - 3}l6 6m0 -6l-6 6`, stroke: "#111", "stroke-width": 1.2 });
  });
  legend(svg, [...new Set(feeder.points.map(({ phase }) => phase))].sort((a, b) => a - b), feeder.scales, `bar: 95% band${state.truth ? " · ×: true" : ""}`);
}

export function drawDay(svg, day, { limits, scales }) {
  const phases = Object.entries(day.phases).map(([phase, series]) => [phase, series.map(([time, ...volts]) => [time, ...volts.map((v) => v / scales[phase])])]);
  const height = 290, width = clear(svg, height), rows = phases.flatMap(([, series]) => series);
  if (!rows.length) return add(svg, "text", { x: 0, y: 30 }, "The first record is not complete yet.");
  const y = voltageAxis(svg, rows.flatMap((row) => [row[1], row[3]]), limits, width, height);
  const last = most(rows.map((row) => row[0])), first = Math.min(least(rows.map((row) => row[0])), last - 60);
  const x = linear(first, last, 56, width - 12), format = { hour: "2-digit", minute: "2-digit", hour12: false };
  for (const tick of ticks(first, last, width / 90, [60, 120, 300, 900, 1800, 3600, 10800, 21600, 43200])) {
    const label = new Date(1000 * tick).toLocaleTimeString([], format);
    add(svg, "text", { x: Math.min(x(tick), width - 18), y: height - 5, "text-anchor": "middle" }, label);
  }
  for (const [phase, series] of phases) {
    const runs = [];  // a gap in the data stays a gap
    series.forEach((row, k) => (k && row[0] - series[k - 1][0] <= Math.max(1200, day.period * 1.5) ? runs.at(-1).push(row) : runs.push([row])));
    for (const run of runs) {
      const line = (column) => run.map((row) => [x(row[0]), y(row[column])]), tint = PHASE_COLOURS[phase];
      add(svg, "path", { d: path(line(3).concat(line(1).reverse())), fill: tint, opacity: 0.15 });
      const d = path(line(2)) + "h0";
      add(svg, "path", { class: "mean", d, fill: "none", stroke: tint, "stroke-width": 2, "stroke-linecap": "round" });
    }
  }
  legend(svg, Object.keys(day.phases), scales, "shade: lowest to highest");
}
