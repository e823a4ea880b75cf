// The map's two colourings, with their legends. A shape or a width always says what the colour does.

import { h } from "./dom.js";
import { clamp, key, lineKey, shapeKey, svg } from "./draw.js";

const VOLTS = [[60, 130, 215], [60, 170, 175], [75, 170, 95], [175, 180, 50], [240, 150, 30]];
const LOAD = [[150, 185, 215], [75, 170, 150], [175, 180, 50], [240, 130, 30]];
const UNDER = "#1233a8";
const OVER = "#c62828";
const PLAIN = "#9aa3af";
const SHAPES = { dead: "cross", cut: "cross", over: "up", under: "down", high: "up", low: "down", within: "circle" };

function blend(scale, share) {
  const at = clamp(share, 0, 0.9999) * (scale.length - 1);
  const k = Math.floor(at);
  return `rgb(${scale[k].map((part, c) => Math.round(part + (scale[k + 1][c] - part) * (at - k)))})`;
}

function bar(scale, from, to) {
  const cells = Array.from({ length: 24 }, (_, k) => svg("rect", { x: 4 * k, y: 2, width: 4.5, height: 10, fill: blend(scale, k / 23) }));
  return h("span", from, svg("svg", { class: "bar", width: 96, height: 14 }, ...cells), to);
}

function markerLook(status, colour) {
  if (status === "high" || status === "low") return { fill: "#fff", stroke: status === "high" ? OVER : UNDER, "stroke-width": 1.6 };
  if (status === "cut") return { stroke: PLAIN, "stroke-width": 1.6 };
  return status === "dead" ? { stroke: "#1c2430", "stroke-width": 1.6 } : { fill: colour, stroke: "#39424e", "stroke-width": 0.7 };
}

const DEAD = { class: "cable dead", stroke: PLAIN, "stroke-dasharray": "3 3" };

export function byVoltage({ under, over }) {
  const colour = (point) => (!point ? PLAIN : point.scaled > over ? OVER : point.scaled < under ? UNDER : blend(VOLTS, (point.scaled - under) / (over - under)));
  const entry = (text, status, tint) => shapeKey(text, SHAPES[status], markerLook(status, tint));
  return {
    cable: (cable) => (cable.isDead ? DEAD : { class: "cable", stroke: colour(cable.voltage) }),
    weight: () => 1,
    marker: (customer) => ({ shape: SHAPES[customer.status], look: markerLook(customer.status, colour(customer)) }),
    legend: () => [
      bar(VOLTS, `${under} V`, `${over} V`),
      entry("within", "within", blend(VOLTS, 0.5)), entry("too high", "over", OVER), entry("too low", "under", UNDER),
      entry("may be outside", "high"), entry("no supply", "dead"), entry("may have none", "cut"),
      key("a cable shows the worst voltage beyond it"),
    ],
  };
}

export function byLoading() {
  return {
    cable: ({ isDead, percent }) => (isDead ? DEAD : { class: "cable", stroke: percent === null ? PLAIN : percent > 100 ? OVER : blend(LOAD, percent / 100) }),
    weight: ({ percent }) => (percent === null ? 0.5 : 0.7 + Math.min(percent, 120) / 55),
    marker: ({ status }) => (status === "dead" ? { shape: "cross", look: markerLook(status) } : { shape: "circle", look: markerLook("within", "#fff") }),
    legend: () => [
      bar(LOAD, "0%", "100% of its rating"),
      lineKey("overloaded", { stroke: OVER, "stroke-width": 7 }), lineKey("not rated", { stroke: PLAIN, "stroke-width": 1.5 }),
      shapeKey("no supply", "cross", markerLook("dead")), key("a wider cable is more loaded"),
    ],
  };
}
