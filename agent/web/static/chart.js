// Axes, and values against time. A chart is a <figure> with a caption for its legend and an <svg>.

import { fill } from "./dom.js";
import { key, least, linear, lineKey, most, path, svg, textWidth } from "./draw.js";
import { clock, dayOf } from "./words.js";

const DAY = 86400;

export function ticks(low, high, count, steps) {
  const rough = (high - low || 1) / Math.max(count, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = (steps ?? [1, 2, 5, 10].map((k) => k * power)).find((size) => size >= rough) ?? rough;
  const found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) found.push(+(k * step).toFixed(6));
  return found;
}

// Clears the chart, and draws its legend and an axis that fits the values. A limit is drawn if it is near them.
export function frame(figure, values, limits, unit, keys) {
  let low = least(values);
  let high = most(values);
  const reach = Math.max((high - low) / 2, 4);
  const near = limits.filter((limit) => limit > low - reach && limit < high + reach);
  const limitWords = `${limits.length > 1 ? "limits" : "rating"} ${limits.map((limit) => +limit.toFixed(1)).join(" to ")} ${unit}`;
  const limitKey = near.length ? lineKey(limitWords, { class: "limit" }) : key(`${limitWords}, beyond the chart`);
  fill(figure.querySelector("figcaption"), limits.length ? [...keys, limitKey] : keys);
  const area = figure.querySelector(":scope > svg");
  const { width, height } = area.getBoundingClientRect();
  [low, high] = [least([low, ...near]), most([high, ...near])];
  const margin = Math.max((high - low) * 0.06, 0.5);
  [low, high] = [low >= 0 ? Math.max(low - margin, 0) : low - margin, high + margin];
  const y = linear(low, high, height - 26, 9);
  const marks = ticks(low, high, height / 36);
  const label = (tick) => `${tick} ${unit}`;
  const left = most(marks.map((tick) => textWidth(label(tick)))) + 8;
  const across = (value) => `M${left} ${y(value)}H${width}`;
  area.replaceChildren(
    ...marks.map((tick) => svg("path", { class: "grid", d: across(tick) })),
    ...marks.map((tick) => svg("text", { x: left - 5, y: y(tick) + 4, "text-anchor": "end" }, label(tick))),
    ...near.map((limit) => svg("path", { class: "limit", d: across(limit) })),
  );
  let free = 0;
  return {
    area, y, left: left + 8, right: width - 8, top: 9, bottom: height - 26,
    // Labels come from left to right. One without room is left out.
    labelBelow(x, text) {
      const half = textWidth(text) / 2;
      if (x - half < free || x + half > width - 1) return;
      free = x + half + 10;
      area.append(svg("text", { x, y: height - 5, "text-anchor": "middle" }, text));
    },
  };
}

export function say(figure, text) {
  figure.querySelector(":scope > svg").replaceChildren();
  fill(figure.querySelector("figcaption"), [key(text)]);
}

// Each series has a `name`, a `look`, and `rows` of { time, mean, low, high }. A row that was without supply has
// the seconds of that as `off`, and no `mean` if nothing else is known of it.
export function drawTrend(figure, { series, limits, unit, period, shade, fromZero }) {
  const rows = series.flatMap((each) => each.rows);
  const isLive = ({ mean, off }) => !off || mean > 0;
  const live = rows.filter(isLive);
  if (!live.length) return say(figure, rows.length ? "There was no supply." : "There is no complete record of this time.");
  const cuts = rows.filter(({ off }) => off);
  const keys = [
    ...series.map(({ name, look }) => lineKey(name, { stroke: look.colour, "stroke-dasharray": look.dashes })),
    key(`shade: ${shade}`),
    ...(cuts.length ? [key("no supply", svg("rect", { class: "off", width: 22, height: 14 }))] : []),
  ];
  const chart = frame(figure, live.flatMap((row) => [fromZero ? 0 : row.low, row.high]), limits, unit, keys);
  const { area, y } = chart;
  const last = most(rows.map(({ time, off }) => time + (off ?? 0)));
  const first = Math.min(least(rows.map(({ time }) => time)), last - 5 * period);
  const x = linear(first, last, chart.left, chart.right);
  const east = -60 * new Date(1000 * last).getTimezoneOffset();
  const steps = [60, 120, 300, 900, 1800, 3600, 10800, 21600, 43200, DAY, 2 * DAY, 7 * DAY];
  for (const local of ticks(first + east, last + east, (chart.right - chart.left) / 60, steps)) {
    chart.labelBelow(x(local - east), (local % DAY ? clock : dayOf)(1000 * (local - east)));
  }
  for (const { time, off } of cuts) {
    area.prepend(svg("rect", { class: "off", x: x(time) - 1, width: x(time + off) - x(time) + 2, y: chart.top, height: chart.bottom - chart.top }));
  }
  const joins = (row, before) => before && isLive(before) && row.time - before.time <= Math.max(1200, period * 1.5);
  for (const { look, rows: own } of series) {
    const runs = []; // a gap in the data stays a gap
    own.forEach((row, k) => isLive(row) && (joins(row, own[k - 1]) ? runs.at(-1).push(row) : runs.push([row])));
    for (const run of runs) {
      const line = (field) => run.map((row) => [x(row.time), y(row[field])]);
      const d = path(line("mean"));
      area.append(svg("path", { d: path([...line("high"), ...line("low").reverse()]), fill: look.colour, opacity: series.length > 1 ? 0.12 : 0.2 }));
      area.append(svg("path", { class: "mean", d: run.length > 1 ? d : `${d}m-2 0h4`, stroke: look.colour, "stroke-dasharray": look.dashes }));
    }
  }
}
