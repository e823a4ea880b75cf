// Labels go where there is room, in the order in which they are offered. A grid notes what is taken.

import { clamp, path, svg, textWidth } from "./draw.js";

const CELL = 3; // pixels
const HEIGHT = 16; // pixels
const LONGEST = 26; // characters
export const DRAWING = 1, LABEL = 2;
const SIDES = [[1, 0], [0, -1], [0, 1], [-1, 0], [1, -1], [1, 1], [-1, -1], [-1, 1]];

export class Labels {
  nodes = [];
  leads = []; // from each place to its label, and what lies behind one that covers the drawing

  constructor([width, height]) {
    Object.assign(this, { width, height, columns: Math.ceil(width / CELL) + 1 });
    this.grid = new Uint8Array(this.columns * (Math.ceil(height / CELL) + 1));
  }

  *#cells(left, top, right, bottom) {
    const [first, last] = [Math.max(left, 0), Math.min(right, this.width)].map((x) => Math.floor(x / CELL));
    for (let row = Math.floor(Math.max(top, 0) / CELL); row * CELL <= Math.min(bottom, this.height); row++) {
      for (let column = first; column <= last; column++) yield row * this.columns + column;
    }
  }

  keepClear([x, y], radius, level = DRAWING) {
    for (const cell of this.#cells(x - radius, y - radius, x + radius, y + radius)) this.grid[cell] = Math.max(this.grid[cell], level);
  }

  keepClearOf(way) {
    for (let k = 1; k < way.length; k++) {
      const [x, y] = way[k - 1];
      const [dx, dy] = [way[k][0] - x, way[k][1] - y];
      const steps = Math.ceil(Math.min(Math.hypot(dx, dy) / CELL, 2000)) || 1;
      for (let step = 0; step <= steps; step++) this.keepClear([x + (dx * step) / steps, y + (dy * step) / steps], 0);
    }
  }

  // It stands `gap` away from its place, by choice on the side `out`. One that is `needed` may cover the drawing.
  add([x, y], name, { value = "", gap, out = [0, 0], needed = false, look = "" }) {
    const letters = [...name];
    const text = `${letters.length > LONGEST ? `${letters.slice(0, LONGEST - 1).join("")}…` : name} ${value}`.trim();
    const width = textWidth(text, look === "chosen") + 4;
    const outward = ([dx, dy]) => (dx * out[0] + dy * out[1]) / Math.hypot(dx, dy);
    const sides = SIDES.filter((side) => needed || outward(side) >= 0).sort((a, b) => outward(b) - outward(a));
    for (const obstacle of needed ? [DRAWING, LABEL] : [DRAWING]) {
      for (const [dx, dy] of sides) {
        const reach = (gap + CELL + 2) / (dx && dy ? 1.2 : 1);
        const top = y + dy * (reach + HEIGHT / 2) - HEIGHT / 2;
        let left = x + dx * (reach + width / 2) - width / 2;
        if (!dx && needed) left = clamp(left, 2, this.width - width - 2);
        const box = [left, top, left + width, top + HEIGHT];
        if (left < 1 || top < 1 || box[2] > this.width - 1 || box[3] > this.height - 1 || this.#isTaken(box, obstacle)) continue;
        for (const cell of this.#cells(left - 6, top - 1, box[2] + 6, box[3] + 1)) this.grid[cell] = LABEL;
        const near = [clamp(x, left + 2, box[2] - 2), clamp(y, top + 2, box[3] - 2)];
        const share = (gap - 1) / Math.hypot(near[0] - x, near[1] - y);
        this.leads.push(svg("path", { class: "lead", d: path([[x + share * (near[0] - x), y + share * (near[1] - y)], near]) }));
        if (obstacle === LABEL) this.leads.push(svg("rect", { class: "backing", x: left, y: top, width, height: HEIGHT }));
        this.nodes.push(svg("text", { class: `label ${look}`, x: left + 2, y: top + 12 }, text));
        return;
      }
    }
  }

  #isTaken(box, obstacle) {
    for (const cell of this.#cells(...box)) if (this.grid[cell] >= obstacle) return true;
    return false;
  }
}
