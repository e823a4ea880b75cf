// The table of customers, worst first.

import { $, fill, h, linkTo, table } from "./dom.js";
import { STATUS } from "./figures.js";
import { banded, count, matcher, phaseName } from "./words.js";

const MOST_ROWS = 100;

export class CustomerTable {
  #places = new Map(); // of the rows, by name
  #search = "";

  constructor(choose) {
    $("search").oninput = () => this.#draw();
    $("search").onkeydown = ({ key }) => {
      const wanted = $("search").value.trim().toLowerCase();
      const best = this.found?.find(({ name }) => name.toLowerCase() === wanted) ?? this.found?.[0];
      if (key === "Enter" && best) choose(best.name);
    };
    $("customers").onclick = ({ target }) => target.closest("tbody tr")?.querySelector("a") && choose(target.closest("tr").querySelector("a").textContent);
  }

  show(feeder, customers, chosen) {
    Object.assign(this, { feeder, customers, chosen });
    this.#draw();
  }

  #draw() {
    if (!this.customers) return;
    const search = $("search").value;
    const matches = matcher(search);
    const busOf = ({ bus }) => this.feeder.buses[bus].name;
    // Number 4 comes before number 43, and a name before a bus.
    const scored = this.customers.map((customer) => {
      const [byName, byBus] = [customer.name, `bus ${busOf(customer)}`].map(matches);
      return { ...customer, score: Math.max(byName, byBus - 0.5), isByBus: byBus > byName };
    });
    const found = (this.found = scored.filter(({ score }) => score > 0).sort((a, b) => b.score - a.score));
    // Rows must not move away under the pointer or the focus.
    if (search === this.#search && $("customers").matches(":hover, :has(:focus-visible)") && matchMedia("(hover)").matches) {
      found.sort((a, b) => this.#places.get(a.name) - this.#places.get(b.name));
    }
    [this.#search, this.#places] = [search, new Map(found.map(({ name }, k) => [name, k]))];
    const rows = found.slice(0, MOST_ROWS).map((customer) => {
      const { words, sign, look } = STATUS[customer.status];
      return h(`tr.${customer.index === this.chosen ? "chosen" : ""}`,
        h("td.name", linkTo("customer", customer.name), customer.isByBus && h("small", `bus ${busOf(customer)}`)),
        h("td.phase", phaseName(customer.phase), customer.points.length > 1 && h("small", `worst of ${customer.points.length}`)),
        h(`td.number.${look}`, customer.volts ? banded(customer.volts, customer.sd, "V") : `${sign} ${words}`, customer.volts && sign ? h("small", `${sign} ${words}`) : ""));
    });
    fill($("customers"), [table(["Customer", "Phase", "Voltage>"], rows)]);
    const shown = found.length > MOST_ROWS ? `The worst ${MOST_ROWS} of ${count(found.length, "customer")}. Search for any other.` : `${count(found.length, "customer")}, ${search.trim() ? "best match" : "worst"} first`;
    $("found").textContent = found.length ? shown : "No customer or bus has that name.";
  }
}
