// The transformer's currents with their trend, and the most loaded cables.

import { drawTrend } from "./chart.js";
import { $, fill, h, meter, table } from "./dom.js";
import { LOOKS } from "./draw.js";
import { judgeCables, loadLook } from "./figures.js";
import { BAND, banded, phaseName } from "./words.js";

const MOST_CABLES = 10;

export function showTransformer(feeder, state) {
  const rated = feeder.transformer_amperes;
  const rows = state.amperes.map((amperes, k) => {
    const percent = (100 * amperes) / rated;
    const isDead = state.dead_phases.includes(k + 1);
    let look = rated ? loadLook(percent) : "";
    if (isDead) look = "bad";
    return h("tr", h("td.phase", phaseName(k + 1)), h(`td.number.${look}`, isDead ? "✕ no supply" : `${amperes.toFixed(0)} A`),
      rated && [h("td.wide", meter(percent, look)), h(`td.number.${look}`, `${percent.toFixed(0)}% of ${rated.toFixed(0)} A`)]);
  });
  fill($("amperes"), [h("table", h("tbody", rows))]);
}

// `trend` has rows of a time, the mean and the peak, by phase.
export function drawLoading(figure, { period, phases }, rated) {
  const series = Object.entries(phases).map(([phase, rows]) => (
    { name: phaseName(phase), look: LOOKS[phase], rows: rows.map(([time, mean, peak]) => ({ time, mean, low: mean, high: peak })) }));
  drawTrend(figure, { series, limits: rated ? [rated] : [], unit: "A", period, shade: "up to the peak", fromZero: true });
}

export function showCables(feeder, state, points) {
  const cables = judgeCables(feeder, state, points).filter(({ wires, isDead }) => wires.length && !isDead);
  cables.sort((a, b) => (b.percent ?? -1) - (a.percent ?? -1) || b.amperes - a.amperes);
  const rows = cables.slice(0, MOST_CABLES).map(({ line, phase, amperes, sd, rating, percent }) => {
    const band = (100 * BAND * sd) / rating;
    const look = rating ? loadLook(percent, band) : "";
    return h("tr", h("td.name", line), h("td.phase", phaseName(phase)), h("td.number", banded(amperes, sd, "A", 0)),
      h(`td.number.${look}`, rating ? [`${percent.toFixed(0)} ± ${band.toFixed(0)}%`, h("small", `of ${rating} A`)] : "not rated"));
  });
  fill($("cables"), [table(["Cable", "Phase", "Current>", "Loading>"], rows)]);
}
