// SVG basics, and the looks of the phases. Each phase has its own dashes and shape beside its colour.

import { h } from "./dom.js";

export const LOOKS = {
  1: { colour: "#b45309", dashes: "none", shape: "circle" },
  2: { colour: "#0f766e", dashes: "7 4", shape: "square" },
  3: { colour: "#6d28d9", dashes: "2 3", shape: "diamond" },
  12: { colour: "#be185d", dashes: "10 3 2 3", shape: "up" },
  23: { colour: "#1d4ed8", dashes: "12 5", shape: "down" },
  31: { colour: "#4d7c0f", dashes: "4 6", shape: "star" },
};

export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
export const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const linear = (a, b, from, to) => (value) => from + ((value - a) / (b - a || 1)) * (to - from);
export const path = (points) => points.map(([x, y], k) => `${k ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");

const CORNERS = {
  square: [[-0.9, -0.9], [0.9, -0.9], [0.9, 0.9], [-0.9, 0.9]],
  diamond: [[0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]],
  up: [[0, -1.4], [1.3, 1], [-1.3, 1]],
  down: [[0, 1.4], [1.3, -1], [-1.3, -1]],
  star: [[0, -1.5], [0.5, -0.5], [1.5, 0], [0.5, 0.5], [0, 1.5], [-0.5, 0.5], [-1.5, 0], [-0.5, -0.5]],
};

export function shape(name, [x, y], r) {
  if (name === "circle") return `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
  if (name === "cross") return path([[x - r, y - r], [x + r, y + r]]) + path([[x + r, y - r], [x - r, y + r]]);
  return `${path(CORNERS[name].map(([dx, dy]) => [x + r * dx, y + r * dy]))}z`;
}

// An entry of a legend: a small picture with its meaning.
export const key = (text, ...parts) => h("span", parts.length ? svg("svg", { width: 22, height: 14 }, ...parts) : "", text);
export const lineKey = (text, attributes) => key(text, svg("path", { d: "M0 7H22", "stroke-width": 2, ...attributes }));
export const shapeKey = (text, name, attributes) => key(text, svg("path", { d: shape(name, [11, 7], 4.5), ...attributes }));

// The font is that of `svg text` in the style sheet.
const [PLAIN, BOLD] = [400, 700].map((weight) => Object.assign(document.createElement("canvas").getContext("2d"), { font: `${weight} 12px system-ui, sans-serif` }));
export const textWidth = (text, bold = false) => (bold ? BOLD : PLAIN).measureText(text).width;
