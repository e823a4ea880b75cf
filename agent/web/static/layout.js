// Where things lie on the map. A layout has the `places` of the buses, the `ways` of their cables, and a spot for each
// customer: a point `at`, and a direction `out` in which its marker stands off from there. Parents come before children.

import { least, most } from "./draw.js";

function byBus(feeder) {
  const children = feeder.buses.map(() => []);
  const customers = feeder.buses.map(() => []);
  feeder.buses.forEach(({ parent }, bus) => bus && children[parent].push(bus));
  feeder.customers.forEach(({ bus }, index) => customers[bus].push(index));
  return { children, customers };
}

// An export may put a bus that has no place at 0, 0.
function withoutStrays(buses) {
  const quantile = (values, share) => values.sort((a, b) => a - b)[Math.floor(share * (values.length - 1))];
  const [x, y] = ["x", "y"].map((field) => quantile(buses.map((bus) => bus[field]), 0.5));
  const away = (bus) => Math.hypot(bus.x - x, bus.y - y);
  const usual = quantile(buses.map(away), 0.8);
  return buses.filter((bus) => away(bus) <= 30 * usual);
}

// From the network's coordinates. It is undefined if too few buses have distinct ones.
export function plan(feeder) {
  const { buses } = feeder;
  const known = withoutStrays(buses.filter((bus) => "x" in bus));
  const isKnown = new Set(known);
  if (known.length < 0.8 * buses.length || new Set(known.map(({ x, y }) => `${x} ${y}`)).size < Math.max(known.length / 4, 2)) return undefined;
  const extent = ["x", "y"].reduce((sum, field) => sum + most(known.map((bus) => bus[field])) - least(known.map((bus) => bus[field])), 0);
  const inDegrees = extent < 0.2 && known.every(({ x, y }) => Math.abs(x) <= 180 && Math.abs(y) < 90);
  const narrowing = inDegrees ? Math.cos((known[0].y * Math.PI) / 180) : 1;
  const turn = ([x, y]) => [x * narrowing, -y];
  const places = [];
  const besideFirst = turn([known[0].x, known[0].y + extent / 30]);
  buses.forEach((bus, k) => places.push(isKnown.has(bus) ? turn([bus.x, bus.y]) : k ? places[bus.parent] : besideFirst));
  const isNear = ([x, y]) => Math.hypot(x - known[0].x, y - known[0].y) < 3 * extent;
  const ways = buses.map((bus, k) => [places[k], ...(bus.bends ?? []).filter(isNear).map(turn), places[bus.parent]]);
  const together = new Map();
  feeder.customers.forEach(({ bus }, index) => together.set(`${places[bus]}`, [...(together.get(`${places[bus]}`) ?? []), index]));
  const spots = feeder.customers.map(({ bus }, index) => {
    const group = together.get(`${places[bus]}`);
    const angle = (2 * Math.PI * group.indexOf(index)) / group.length;
    const reach = group.length > 1 || !bus ? Math.max(1, group.length / 8) : 0;
    return { at: places[bus], out: [reach * Math.sin(angle), -reach * Math.cos(angle)] };
  });
  return { isPlan: true, places, ways, spots };
}

// A one-line diagram, not to scale. Mains run along rows, and services are stubs on either side, half a column apart.
export function diagram(feeder) {
  const { buses } = feeder;
  const { children, customers } = byBus(feeder);
  const tied = new Set(feeder.ties.flat());
  const isService = (bus) => {
    const served = customers[bus].length;
    const hasSiblings = children[buses[bus].parent].length > 1;
    return !children[bus].length && !tied.has(bus) && (served === 1 || (served && served <= 3 && hasSiblings));
  };
  const mains = children.map((list) => list.filter((bus) => !isService(bus)));
  const stubs = buses.map((_, bus) => [bus, ...children[bus].filter(isService)].flatMap((each) => customers[each]));
  const columns = (bus) => stubs[bus].length / 2 + (mains[bus].length > 1 ? 0.75 : stubs[bus].length ? 0 : 0.5);
  const reach = buses.map(() => 0);
  for (let bus = buses.length - 1; bus >= 0; bus--) {
    mains[bus].sort((a, b) => reach[b] - reach[a]);
    reach[bus] = columns(bus) + (reach[mains[bus][0]] ?? 0);
  }

  const places = [];
  const ways = [];
  const spots = [];
  const skyline = { 1: [], "-1": [] }; // the furthest row in use, by side and column
  function addRow(first, fork, wanted) {
    const span = Array.from({ length: Math.ceil(reach[first]) + 3 }, (_, k) => Math.floor(fork[0]) + k);
    const nextRow = (side) => most(span.map((column) => skyline[side][column] ?? 0)) + 1;
    const side = first ? wanted || (nextRow(-1) < nextRow(1) ? -1 : 1) : 0;
    const row = side && side * nextRow(side);
    for (const column of side ? span : []) skyline[side][column] = Math.abs(row);
    const branches = [];
    let x = fork[0] + (first ? 0.25 : 0.75);
    let from = [[fork[0], row], fork];
    let across = 1;
    for (let bus = first; bus !== undefined; bus = mains[bus][0]) {
      for (const [k, index] of stubs[bus].entries()) {
        spots[index] = { at: [x + (k + 1) / 2, row], out: [0, (across = -across)] };
        places[feeder.customers[index].bus] = spots[index].at;
      }
      x += columns(bus);
      [places[bus], ways[bus], from] = [[x, row], [[x, row], ...from], [[x, row]]];
      branches.push(...mains[bus].slice(1).map((child) => [child, places[bus]]));
    }
    // The last one goes nearest, so that no branch crosses another.
    for (const [child, at] of branches.reverse()) addRow(child, at, side);
  }
  addRow(0, [0, 0], 0);
  places[0] = [0, 0];
  return { isPlan: false, places, ways, spots };
}

export function upright({ isPlan, places, ways, spots }) {
  const swap = ([x, y]) => [y, x];
  return { isPlan, isUpright: true, places: places.map(swap), ways: ways.map((way) => way.map(swap)), spots: spots.map(({ at, out }) => ({ at: swap(at), out: swap(out) })) };
}

export function bounds({ places, ways }) {
  const points = [...places, ...ways.flat()];
  const along = (axis) => points.map((point) => point[axis]);
  return { low: [least(along(0)), least(along(1))], high: [most(along(0)), most(along(1))] };
}
