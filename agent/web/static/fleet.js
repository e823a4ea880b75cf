// The collector's page: the sites by need, or one site.

import { $, fill, get, h, linked, linkTo, table } from "./dom.js";
import { needLook, needText, NEEDS } from "./needs.js";
import { showSite } from "./site.js";
import { count, lasting } from "./words.js";

const REFRESH = 5000; // milliseconds
let fleet;
let site;
let need = "";
let asked = 0;
let timer;
let answered = Date.now();
let isSilent = false;

function verdict() {
  if (isSilent) return [`Stale: no answer from the collector or its database for ${lasting((Date.now() - answered) / 1000)}`, "bad"];
  const { problems, total, levels: { urgent = 0, soon = 0 } } = fleet;
  if (problems.length) return [`Not collecting: ${problems[0]}`, "bad"];
  if (fleet.absent.length) return [`Incomplete: ${fleet.absent[0]}`, "bad"];
  if (!total) return ["No site has been heard yet", "warn"];
  if (urgent) return [`Attention now: ${urgent} of ${count(total, "site")}`, "bad"];
  return soon ? [`Attention soon: ${soon} of ${count(total, "site")}`, "warn"] : [`All is well at ${count(total, "site")}`, "good"];
}

function row({ site: name, needs, live, lowest, highest, loading_percent: percent, kva, release }) {
  const load = percent === null ? kva !== null && `${kva.toFixed(0)} kVA` : `${percent.toFixed(0)}%`;
  return h("tr",
    h("td.name", linkTo("site", name)),
    h("td.needs", needs.length ? needs.slice(0, 2).map((each) => h(`div.${needLook(each)}`, needText(each))) : "✓ nothing",
      needs.length > 2 && h("small", `also: ${needs.slice(2).map(({ kind }) => NEEDS[kind].toLowerCase()).join(", ")}`)),
    h("td.number", live && lowest !== null ? `${lowest.toFixed(0)} to ${highest.toFixed(0)} V` : "–"),
    h("td.number", load || "–"),
    h("td.number.release", release ?? "–"));
}

function showList() {
  const chip = (value, text, number) => h("button", { type: "button", value, ariaPressed: value === need, onclick: () => ((need = value), refresh()) }, `${text} ${number}`);
  const present = Object.keys(NEEDS).filter((kind) => fleet.needs[kind] || kind === need);
  fill($("needs"), [chip("", "All", fleet.total), ...present.map((kind) => chip(kind, NEEDS[kind], fleet.needs[kind] ?? 0))]);
  fill($("sites"), [table(["Site", "Needs", "Voltage now>", "Loading>", "Release>"], fleet.sites.map(row))]);
  $("found").textContent = fleet.found > fleet.sites.length ? `The first ${fleet.sites.length} of ${count(fleet.found, "site")}. Search for any other.` : count(fleet.found, "site");
}

function show() {
  if (!fleet && !isSilent) return;
  const name = linked("site");
  const isOpen = name !== null && site?.site === name;
  const [words, look] = name !== null && site === null && !isSilent ? ["There is no site of that name", "warn"] : verdict();
  if ($("verdict").textContent !== words) Object.assign($("verdict"), { textContent: words, className: look });
  document.body.classList.toggle("stale", isSilent || fleet.problems.length > 0);
  [$("list").hidden, $("detail").hidden, $("site").textContent, $("limits").textContent] = [isOpen || !fleet, !isOpen, isOpen ? name : "", ""];
  if (isOpen) showSite(site);
  else if (fleet) showList();
}

async function refresh() {
  const mine = ++asked;
  const name = linked("site");
  const orNone = (error) => (error.status === 404 ? null : Promise.reject(error));
  clearTimeout(timer);
  const found = await Promise.all([get("fleet", { search: $("search").value, need }), name === null ? undefined : get("site", { site: name }).catch(orNone)]).catch(() => undefined);
  if (mine !== asked) return; // a later question is under way
  isSilent = !found;
  if (found) [[fleet, site], answered] = [found, Date.now()];
  timer = setTimeout(refresh, REFRESH);
  show();
}

$("search").oninput = refresh;
addEventListener("hashchange", refresh);
addEventListener("resize", show);
refresh();
