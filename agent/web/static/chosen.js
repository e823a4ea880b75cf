// The chosen customer: its day and its week, and a link to share.

import { drawTrend, say } from "./chart.js";
import { $, fill, get, h, linkTo } from "./dom.js";
import { LOOKS } from "./draw.js";
import { STATUS } from "./figures.js";
import { BAND, banded, phaseName } from "./words.js";

const SPANS = ["day", "week"];

export class Chosen {
  #trends = {};
  #asked = { time: 0 };

  // `customer` is undefined if the link names one that this site does not have.
  show(feeder, name, customer) {
    Object.assign(this, { feeder, customer });
    if (!customer) {
      fill($("chosen"), [h("h2", name), h("p.bad", "This site has no customer of that name. Search the table.")]);
      return SPANS.forEach((span) => say($(span), ""));
    }
    const bus = feeder.buses[customer.bus];
    const link = Object.assign(linkTo("customer", name), { id: "share", textContent: "Link to this customer" });
    const now = customer.points.map(({ phase, volts, sd, status }) => {
      const { words, sign, look } = STATUS[status];
      return h(`b.${look}`, `${phaseName(phase)}: ${[volts && banded(volts, sd, "V"), sign && `${sign} ${words}`].filter(Boolean).join(" ")}`);
    });
    fill($("chosen"), [h("h2", name), ...now, h("span", `bus ${bus.name}, ${Math.round(bus.distance)} m from the transformer`), link]);
    const waited = (Date.now() - this.#asked.time) / 1000;
    if (bus.name !== this.#asked.bus || waited > Math.min(this.#trends.day?.period ?? 0, 30)) this.#fetch(bus.name).catch(() => {});
    this.#draw();
  }

  async #fetch(bus) {
    this.#asked = { bus, time: Date.now() };
    const [day, week] = await Promise.all(SPANS.map((span) => get(span, { bus })));
    if (bus === this.#asked.bus) this.#trends = { day, week };
    this.#draw();
  }

  #draw() {
    const { customer, feeder: { buses, limits, scales } } = this;
    for (const span of customer ? SPANS : []) {
      const trend = this.#trends[span];
      if (trend?.bus !== buses[customer.bus].name) {
        say($(span), "Loading…");
        continue;
      }
      // If it has both kinds of phase, a voltage between two is scaled down to that of one.
      const scale = Math.min(...customer.points.map(({ phase }) => scales[phase]));
      const series = customer.points.map(({ phase }) => {
        const factor = scale / scales[phase];
        const rows = trend.phases[phase].map(([time, lowest, mean, highest, sd, off]) => (
          { time, off, mean: factor * mean, low: factor * (lowest - BAND * sd), high: factor * (highest + BAND * sd) }));
        return { name: phaseName(phase) + (factor < 1 ? ", scaled down" : ""), look: LOOKS[phase], rows };
      });
      drawTrend($(span), { series, limits: [limits.under * scale, limits.over * scale], unit: "V", period: trend.period, shade: "range with its 95% band" });
    }
  }
}
