// The map of the feeder. It is drawn afresh, in the screen's pixels, at each update and each move.

import { $, choice, fill } from "./dom.js";
import { clamp, key, path, shape, shapeKey, svg } from "./draw.js";
import { judgeCables, judgeCustomers, STATUS } from "./figures.js";
import { LABEL, Labels } from "./labels.js";
import { bounds, diagram, plan, upright } from "./layout.js";
import { byLoading, byVoltage } from "./palette.js";
import { Viewport } from "./viewport.js";
import { banded, phaseName } from "./words.js";

const MARGIN = 36; // pixels around the picture
const WIDEST = [70, 150]; // pixels, of a diagram's column and row
const ROOM_PER_LABEL = 7000; // square pixels

export class FeederMap {
  wire = 0;
  #byLoading = false;
  #marks = [];
  #waiting = false;

  // `choose` gets the name of a customer that is tapped.
  constructor(choose, filtered) {
    this.filtered = filtered;
    this.viewport = new Viewport($("diagram"), () => this.#drawSoon(), (place) => {
      const away = ({ at }) => Math.hypot(at[0] - place[0], at[1] - place[1]);
      const [nearest] = this.#marks.filter((mark) => away(mark) < 20).sort((a, b) => away(a) - away(b));
      if (nearest) choose(nearest.customer.name);
    });
    for (const [id, factor] of [["zoom-in", 2], ["zoom-out", 0.5], ["zoom-fit", 0]]) $(id).onclick = () => this.viewport.zoomBy(factor);
    choice($("colouring"), [["voltage", "Voltage"], ["loading", "Loading"]], (value) => ((this.#byLoading = value === "loading"), this.#draw()));
  }

  load(feeder) {
    const level = diagram(feeder);
    const ground = plan(feeder);
    const layouts = { map: [ground], diagram: [level, upright(level)] };
    Object.assign(this, { feeder, points: undefined, wire: 0, layouts: ground ? layouts.map : layouts.diagram });
    const wires = Array.from({ length: feeder.conductors > 1 ? feeder.conductors : 0 }, (_, k) => [`${k + 1}`, `L${k + 1}`]);
    choice($("wires"), [["0", "All"], ...wires], (value) => ((this.wire = +value), this.filtered()));
    choice($("kind"), [...(ground ? [["map", "Map"]] : []), ["diagram", "Diagram"]], (value) => ((this.layouts = layouts[value]), this.viewport.zoomBy(0)));
    this.viewport.zoomBy(0);
  }

  // `faulty` has the names of the lines on which an alarm places a fault.
  show(state, points, chosen, faulty) {
    const isNew = chosen !== this.chosen;
    Object.assign(this, { points, chosen, faulty, customers: judgeCustomers(this.feeder, points, this.wire) });
    this.cables = judgeCables(this.feeder, state, points, this.wire);
    const { layout, project } = this.#fit();
    if (isNew && chosen !== undefined) this.viewport.reveal(project(layout.spots[chosen].at));
    this.#draw();
  }

  #drawSoon() {
    if (!this.#waiting) requestAnimationFrame(() => ((this.#waiting = false), this.#draw()));
    this.#waiting = true;
  }

  // The layout that suits the frame, how it gets to the screen, and the sizes of markers and stubs.
  #fit() {
    const size = this.viewport.size;
    const { zoom } = this.viewport;
    const toScreen = this.viewport.projection();
    const [{ layout, scales, middle, column, row }] = this.layouts.map((each) => {
      const { low, high } = bounds(each);
      const order = (pair) => (each.isUpright ? [pair[1], pair[0]] : pair);
      const full = size.map((side, axis) => (side - 2 * MARGIN) / (high[axis] - low[axis]));
      const own = full.map((scale, axis) => (each.isPlan ? Math.min(...full) : Math.min(scale, order(WIDEST)[axis])));
      const [along, across] = order(own);
      return { layout: each, scales: own, middle: low.map((value, axis) => (value + high[axis]) / 2), column: along, row: across };
    }).sort((a, b) => roominess(b) - roominess(a));
    const room = layout.isPlan ? Math.sqrt((zoom * size[0] * size[1]) / this.feeder.customers.length) / 16 : zoom * Math.min(0.38 * column, 0.14 * row);
    const radius = clamp(room, layout.isPlan ? 3 : 1.8, 6.5);
    const stub = layout.isPlan ? 2 * radius : clamp(0.28 * zoom * row, 3, 22);
    const project = (place) => toScreen(place.map((value, axis) => size[axis] / 2 + (value - middle[axis]) * scales[axis]));
    return { layout, project, radius, stub, size };
  }

  #draw() {
    if (!this.points) return;
    const { layout, project, radius, stub, size } = this.#fit();
    const { feeder, cables } = this;
    const labels = new Labels(size);
    const nodes = [];
    const palette = this.#byLoading ? byLoading() : byVoltage(feeder.limits);
    const width = clamp(0.55 * radius, 1.6, 3.5);
    const inSight = ([x, y]) => x >= 0 && y >= 0 && x <= size[0] && y <= size[1];
    const addCable = (bus, way, thickness) => {
      const cable = cables[bus];
      const look = bus && !cable.wires.length ? { class: "cable other" } : palette.cable(cable);
      if (this.faulty.has(cable.line)) nodes.unshift(svg("path", { class: "stretch", d: path(way), "data-line": cable.line }));
      nodes.push(svg("path", { d: path(way), "stroke-width": thickness * palette.weight(cable), ...look, "data-bus": bus }));
      labels.keepClearOf(way);
    };
    layout.ways.forEach((way, bus) => addCable(bus, way.map(project), width));
    for (const ends of feeder.ties) {
      const d = path(ends.map((bus) => project(layout.places[bus])));
      nodes.push(svg("path", { class: "tie", d }, svg("title", {}, `a loop closes at bus ${feeder.buses[ends[1]].name}`)));
    }

    this.#marks = this.customers.map((customer) => {
      const { at, out } = layout.spots[customer.index];
      const root = project(at);
      return { customer, root, out, at: root.map((value, axis) => value + stub * out[axis]) };
    }).filter(({ at }) => inSight(at));
    for (const { customer, root, at } of this.#marks) {
      if (!layout.ways[customer.bus]) addCable(customer.bus, [root, at], 0.6 * width);
      else nodes.push(svg("path", { class: "lead", d: path([root, at]) }));
    }
    const others = this.#otherMarks(layout, project, radius).filter(({ at }) => inSight(at));
    nodes.push(...others.map(({ node }) => node));
    for (const { customer, at } of [...this.#marks].reverse()) {
      const marker = palette.marker(customer);
      const d = shape(marker.shape, at, radius);
      nodes.push(svg("path", { class: `customer ${customer.status}`, d, ...marker.look }, svg("title", {}, describe(customer))));
    }
    for (const { at } of this.#marks) labels.keepClear(at, radius);
    for (const { at, gap } of others) labels.keepClear(at, gap);

    const chosen = this.#marks.find(({ customer }) => customer.index === this.chosen);
    if (chosen) {
      nodes.push(svg("path", { class: "ring", d: shape("circle", chosen.at, radius + 5) }));
      labels.keepClear(chosen.at, radius + 3, LABEL);
      labels.add(chosen.at, chosen.customer.name, { value: voltsOf(chosen.customer), gap: radius + 7, out: chosen.out, needed: true, look: "chosen" });
    }
    if (this.#byLoading) this.#labelCables(labels, layout, project);
    for (const { at, gap, name, look } of others) labels.add(at, name, { gap: gap + 1, look });
    for (const { customer, at, out } of this.#byLoading && this.viewport.zoom < 2 ? [] : this.#marks) {
      if (labels.nodes.length > (size[0] * size[1]) / ROOM_PER_LABEL) break;
      const value = this.viewport.zoom >= 3 ? voltsOf(customer) : "";
      if (customer.index !== this.chosen) labels.add(at, customer.name, { value, gap: radius + 1, out, look: STATUS[customer.status].look });
    }
    $("diagram").replaceChildren(...nodes, ...labels.leads, ...labels.nodes);
    $("diagram").dataset.zoom = this.viewport.zoom.toFixed(2);
    fill($("map-legend"), [...palette.legend(), ...this.#otherKeys(layout)]);
  }

  #otherMarks(layout, project, radius) {
    const mark = (look, form, gap) => ({ name, bus }) => {
      const at = project(layout.places[bus]);
      const text = look === "transformer" ? look : `${look} ${name}`;
      return { at, gap, look, name: text, node: svg("path", { class: look, d: shape(form, at, gap / 1.3) }, svg("title", {}, text)) };
    };
    return [
      mark("transformer", "square", 10)({ bus: 0 }),
      ...this.feeder.sensors.map(mark("sensor", "diamond", radius + 4)),
      ...this.feeder.areas.map(mark("area", "square", 0.7 * radius + 2)),
    ];
  }

  #otherKeys({ isPlan }) {
    const { sensors, areas, ties } = this.feeder;
    return [
      shapeKey("transformer", "square", { class: "transformer" }),
      sensors.length && shapeKey("sensor", "diamond", { class: "sensor" }),
      areas.length && shapeKey("an area starts", "square", { class: "area" }),
      this.faulty.size && key("an alarm's fault lies here", svg("path", { class: "stretch", d: "M7 7H15" })),
      ties.length && key("closes a loop", svg("path", { class: "tie", d: "M0 7H22" })),
      !isPlan && key("not to scale"),
    ].filter(Boolean);
  }

  #labelCables(labels, layout, project) {
    const rated = this.cables.filter(({ percent, isDead }) => percent !== null && !isDead).sort((a, b) => b.percent - a.percent);
    for (const [k, { bus, percent }] of rated.slice(0, Math.round(12 * this.viewport.zoom ** 2)).entries()) {
      const [start, end = start] = (layout.ways[bus] ?? [layout.places[bus]]).map(project);
      const at = start.map((value, axis) => (value + end[axis]) / 2);
      labels.add(at, `${Math.round(percent)}%`, { gap: 4, out: [0, -1], needed: k < 3, look: percent > 100 ? "bad" : "" });
    }
  }
}

// A diagram stands upright only where that gives it clearly more room.
const roominess = ({ layout, column, row }) => Math.min(column, row / 2.5) * (layout.isUpright ? 0.8 : 1);
const voltsOf = ({ status, volts }) => (status === "dead" || status === "cut" ? `· ${STATUS[status].words}` : `· ${volts.toFixed(1)} V`);

function describe({ name, points }) {
  return [name, ...points.map(({ phase, volts, sd }) => `${phaseName(phase)}: ${volts ? banded(volts, sd, "V") : "no supply"}`)].join("\n");
}
