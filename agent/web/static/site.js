// One site on the collector's page.

import { showAlarms } from "./alarms.js";
import { drawTrend } from "./chart.js";
import { $, choice, fill, h, table, tile } from "./dom.js";
import { loadLook } from "./figures.js";
import { drawLoading } from "./loading.js";
import { needLook, needText } from "./needs.js";
import { adviceItems, healthItems } from "./trust.js";
import { BAND, banded, clock, count, date, dayOf, phaseName } from "./words.js";

const HIGHEST = { colour: "#b45309", dashes: "none" };
const LOWEST = { colour: "#1d4ed8", dashes: "7 4" };
const when = (time) => `${dayOf(time)} ${clock(time)}`;
let shown;
let span = "day";

function showTiles({ live, extremes, kva, loading_percent: percent, time, heard, limits: { under, over } }) {
  const voltage = (title, [volts, sd, place] = [null]) => {
    if (volts === null) return tile(title, "not known", "");
    const isOutside = volts < under || volts > over;
    return tile(title, banded(volts, sd, "V"), isOutside ? "bad" : "", place, isOutside && ": ✕ outside");
  };
  fill($("tiles"), [
    voltage("Highest voltage now", extremes?.highest),
    voltage("Lowest voltage now", extremes?.lowest),
    tile("Transformer", kva === null ? "not known" : `${kva.toFixed(1)} kVA`, loadLook(percent), percent !== null && `the fullest phase is at ${percent.toFixed(0)}%`),
    tile("Newest record", time ? when(time) : "none", live ? "" : "bad", heard && `last heard ${when(heard)}`),
  ]);
}

function showTrend({ [span]: trend, limits: { under, over }, about }) {
  const series = [["highest", HIGHEST, 2], ["lowest", LOWEST, 1]].map(([name, look, column]) => ({
    name, look,
    rows: trend.voltages.map((row) => {
      const mean = row[column] ?? 0;
      const band = BAND * row[column + 2];
      return { time: row[0], mean, low: mean - band, high: mean + band, off: row[5] };
    }),
  }));
  drawTrend($("voltages"), { series, limits: [under, over], unit: "V", period: trend.period, shade: "95% band" });
  drawLoading($("trend"), trend, about?.transformer_amperes);
}

function showCustomers({ customers }) {
  const rows = customers.map(({ name, phase, volts, sd, margin, time }) => {
    const [look, note] = margin < 0 ? ["bad", "✕ outside"] : margin < BAND * sd ? ["warn", "! may be outside"] : [""];
    return h("tr", h("td.name", name), h("td.phase", phaseName(phase)), h("td.number", clock(time)), h(`td.number.${look}`, banded(volts, sd, "V"), note && h("small", note)));
  });
  fill($("worst"), [rows.length ? table(["Customer", "Phase", "At>", "Voltage>"], rows) : h("p", "There is no estimate of the last day.")]);
}

export function showSite(site) {
  const { needs, advice, gaps, about, health, limits } = (shown = site);
  showTiles(site);
  fill($("site-needs"), needs.length ? needs.map((need) => h(`li.${needLook(need)}`, needText(need))) : [h("li", "✓ Nothing")]);
  const gapItems = gaps.map(({ topic, start, time, missing }) => h("li", `${count(missing, topic)} missing, between ${when(start)} and ${when(time)}`));
  fill($("trust"), [
    h("dt", "Quality"), h("dd", advice.length ? h("ul", adviceItems(advice)) : "Nothing is flagged."),
    h("dt", "Gaps"), h("dd", gaps.length ? h("ul", gapItems) : "None."),
    ...(about ? [h("dt", "Network"), h("dd", `${count(about.customers, "customer")}, version ${about.network}`, about.network_pushed && `, pushed on ${date(about.network_pushed)}`)] : []),
  ]);
  showAlarms($("alarms"), site.alarms);
  showTrend(site);
  showCustomers(site);
  fill($("health"), health ? healthItems(health) : [h("dt", "status"), h("dd", "None has come.")]);
  $("limits").textContent = `The limits ${limits.are_assumed ? "are not told by this gateway, and are taken to be" : "are"} those of ${limits.title}: ${limits.under} to ${limits.over} V.`;
}

choice($("span"), [["day", "Day"], ["week", "Week"]], (value) => ((span = value), showTrend(shown)));
