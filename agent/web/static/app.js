// The gateway's page: it fetches the state, and hands it to each part.

import { showAlarms } from "./alarms.js";
import { Chosen } from "./chosen.js";
import { CustomerTable } from "./customers.js";
import { $, choice, fill, get, linked, linkTo } from "./dom.js";
import { judgeCustomers, judgePoints, onWire } from "./figures.js";
import { drawLoading, showCables, showTransformer } from "./loading.js";
import { FeederMap } from "./map.js";
import { drawProfile } from "./profile.js";
import { showTiles, showVerdict } from "./summary.js";
import { healthItems, showTrust } from "./trust.js";

const REFRESH = 2000; // milliseconds
const LOADING_REFRESH = 10000; // milliseconds
const choose = (name) => (location.hash = linkTo("customer", name).hash);
const map = new FeederMap(choose, show);
const customerTable = new CustomerTable(choose);
const chosen = new Chosen();
let feeder;
let state;
let alarms;
let loading;
let firstWorst;
let span = "day";
let loadingFetched = 0;
let answered = Date.now();
let isSilent = false;

function show() {
  const points = state?.voltage ? judgePoints(feeder, state) : [];
  const customers = points.length ? judgeCustomers(feeder, points) : [];
  if (state || isSilent) showVerdict(state, customers, isSilent ? (Date.now() - answered) / 1000 : undefined);
  if (!state) return;
  showAlarms($("alarms"), alarms, (name) => linkTo("customer", name));
  showTrust(feeder, state);
  fill($("health"), healthItems(state.health));
  drawLoading($("trend"), loading[span], feeder.transformer_amperes);
  if (!points.length) return;
  const name = linked("customer") ?? (firstWorst ??= customers[0].name);
  const customer = customers.find((each) => each.name.toLowerCase() === name.toLowerCase());
  showTiles(feeder, state, customers);
  map.show(state, points, customer?.index, new Set(alarms.flatMap(({ until, stretch }) => (until ? [] : stretch))));
  customerTable.show(feeder, customers, customer?.index);
  chosen.show(feeder, customer?.name ?? name, customer);
  drawProfile($("profile"), feeder, points.filter(onWire(map.wire)));
  showTransformer(feeder, state);
  showCables(feeder, state, points);
}

// A restart may have brought another network. If it has not, the zoom stays.
function take(fresh) {
  if (JSON.stringify(fresh) === JSON.stringify(feeder)) return;
  [feeder, firstWorst] = [fresh, undefined];
  map.load(feeder);
  $("site").textContent = feeder.site;
  $("limits").textContent = `The limits are those of ${feeder.limits.title}: ${feeder.limits.under} to ${feeder.limits.over} V.`;
  document.title = `${feeder.site} · feederlens`;
}

async function refresh() {
  try {
    const isDue = Date.now() - loadingFetched > LOADING_REFRESH;
    const [latest, listed, trend, first] = await Promise.all([get("state"), get("alarms"), isDue ? get("loading") : loading, feeder ? undefined : get("feeder")]);
    if (latest.started !== state?.started) take(first ?? (await get("feeder")));
    [state, alarms, loading, answered, isSilent] = [latest, listed.alarms, trend, Date.now(), false];
    if (isDue) loadingFetched = answered;
  } catch {
    isSilent = true;
  }
  setTimeout(refresh, REFRESH);
  show();
}

choice($("span"), [["day", "Day"], ["week", "Week"]], (value) => ((span = value), show()));
for (const event of ["resize", "hashchange"]) addEventListener(event, show);
refresh();
