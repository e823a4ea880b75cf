// Voltage against distance from the transformer.

import { frame, say, ticks } from "./chart.js";
import { key, linear, LOOKS, most, path, shape, shapeKey, svg } from "./draw.js";
import { banded, count, phaseName } from "./words.js";

export function drawProfile(figure, feeder, points) {
  const live = points.filter(({ volts }) => volts);
  const { under, over } = feeder.limits;
  if (!live.length) return say(figure, "There is no supply.");
  // Voltages between two phases are divided by their scale, to share the axis and the limits with the others.
  const divided = (phase) => (feeder.scales[phase] === 1 ? "" : ` ÷ ${feeder.scales[phase] === 2 ? 2 : "√3"}`);
  const phases = [...new Set(live.map(({ phase }) => phase))].sort((a, b) => a - b);
  const keys = [
    ...phases.map((phase) => shapeKey(phaseName(phase) + divided(phase), LOOKS[phase].shape, { fill: LOOKS[phase].colour })),
    key("bar: 95% band"),
    ...(live[0].truth ? [shapeKey("true", "cross", { class: "truth" })] : []),
    ...(live.length < points.length ? [key(`not shown: ${count(points.length - live.length, "point")} without supply`)] : []),
  ];
  const chart = frame(figure, live.flatMap(({ scaled, band, truth }) => [scaled - band, scaled + band, truth ?? scaled]), [under, over], "V", keys);
  const furthest = most(feeder.buses.map(({ distance }) => distance));
  const x = linear(0, furthest, chart.left, chart.right);
  const { area, y } = chart;
  for (const tick of ticks(0, furthest, (chart.right - chart.left) / 70)) chart.labelBelow(x(tick), `${tick} m`);
  const radius = live.length > 150 ? 2.2 : 3.2;
  const at = ({ bus }) => x(feeder.buses[bus].distance);
  for (const point of live) {
    const d = path([[at(point), y(point.scaled - point.band)], [at(point), y(point.scaled + point.band)]]);
    area.append(svg("path", { d, stroke: LOOKS[point.phase].colour, "stroke-width": 1.5 * radius, opacity: 0.16 }));
  }
  for (const point of live) {
    const look = LOOKS[point.phase];
    const words = `bus ${feeder.buses[point.bus].name}, ${phaseName(point.phase)}: ${banded(point.volts, point.sd, "V")}`;
    area.append(svg("path", { d: shape(look.shape, [at(point), y(point.scaled)], radius), fill: look.colour }, svg("title", {}, words)));
    if (point.truth) area.append(svg("path", { class: "truth", d: shape("cross", [at(point), y(point.truth)], 3) }));
  }
}
