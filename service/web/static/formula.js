// Keeps the formula and the pickers in step. A pick changes its own term and leaves the rest as typed.

import { byId } from "./service.js";

const LISTS = ["controls", "fixed-effects", "instruments"];
// Of the columns that are not ticked, a list shows this many.
const MOST_OFFERED = 12;
let picked = {};

const quoted = (name) => (/^[A-Za-z]\w*$/.test(name) ? name : `\`${name}\``);
const isColumn = (term, name) => term === name || term === `\`${name}\``;
const boxes = (id) => [...byId(id).querySelectorAll("[type=checkbox]")];

// Cut at a sign that is outside all brackets and quotes.
function split(text, sign) {
  const pieces = [""];
  let depth = 0;
  for (const token of text.match(/`[^`]*`|"[^"]*"|'[^']*'|[^]/g) ?? []) {
    depth += ["(", "["].includes(token) - [")", "]"].includes(token);
    if (token === sign && !depth) pieces.push("");
    else pieces[pieces.length - 1] += token;
  }
  return pieces.map((piece) => piece.trim());
}

// With instruments, the endogenous term is the first of the controls.
function read() {
  const [outcome, right = "", ...last] = split(byId("formula").value, "~");
  const terms = (text) => split(text, "+").filter(Boolean);
  const sides = split(right, "|");
  const endogenous = last.length && sides.length > 1 ? [sides.pop()] : [];
  const [regressors, effects = "", ...rest] = sides;
  const controls = [...endogenous, ...terms(endogenous.length && regressors === "1" ? "" : regressors)];
  return { outcome, controls, "fixed-effects": terms(effects), instruments: terms(last.join(" ~ ")), rest };
}

function write({ outcome, controls, instruments, rest, "fixed-effects": effects }) {
  const instrumented = instruments.length && controls.length;
  const regressors = instrumented ? controls.slice(1).join(" + ") || "1" : controls.join(" + ");
  const last = instrumented ? `${controls[0]} ~ ${instruments.join(" + ")}` : "";
  const right = [regressors, ...[effects.join(" + "), ...rest, last].filter(Boolean)];
  byId("formula").value = `${outcome} ~ ${right.join(" | ")}`;
}

export const hasInstruments = () => Boolean(byId("formula")) && read().instruments.length > 0;

// Put one column in another's place, also within log(wage) or union * female.
function renamed(text, old, name) {
  const tokens = /`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\(?/g;
  return old ? text.replace(tokens, (token) => (isColumn(token, old) ? quoted(name) : token)) : text;
}

export function applyPick(control) {
  const parts = read();
  const name = control.value;
  const without = (terms, column) => terms.filter((term) => !isColumn(term, column));
  if (control.type === "checkbox") {
    const list = control.closest("fieldset").id;
    if (list === "instruments" && !parts.instruments.length) {
      const effect = parts.controls.filter((term) => isColumn(term, picked.effect));
      parts.controls = [...effect, ...without(parts.controls, picked.effect)];
    }
    // An instrument is left out of the model, so a column cannot be both.
    const rival = { instruments: "controls", controls: "instruments" }[list];
    if (rival && control.checked) parts[rival] = without(parts[rival], name);
    parts[list] = without(parts[list], name).concat(control.checked ? quoted(name) : []);
  } else if (name) {
    const old = picked[control.id];
    for (const list of LISTS) parts[list] = without(parts[list], name);
    if (control.id === "outcome") {
      const changed = renamed(parts.outcome, old, name);
      parts.outcome = changed === parts.outcome ? quoted(name) : changed;
    } else {
      const changed = parts.controls.map((term) => renamed(term, old, name));
      const isNew = changed.every((term, k) => term === parts.controls[k]);
      parts.controls = isNew ? [quoted(name), ...changed] : changed;
    }
    picked[control.id] = name;
  }
  write(parts);
  followFormula();
}

export function followFormula() {
  const parts = read();
  const endogenous = parts.instruments.length ? parts.controls[0] : undefined;
  if (endogenous) byId("instrumented").open = true;
  for (const list of LISTS) {
    for (const box of boxes(list)) {
      box.disabled = [picked.outcome, picked.effect].includes(box.value) || isColumn(endogenous, box.value);
      box.checked = !box.disabled && parts[list].some((term) => isColumn(term, box.value));
    }
    offer(list);
  }
}

// Show the ticked columns, and the first that have every word of the search in name or label.
export function offer(list) {
  const search = byId(list).querySelector("[type=search]");
  const words = search.value.toLowerCase().split(/\s+/);
  const all = boxes(list);
  let found = 0;
  for (const box of all) {
    const text = box.parentElement.textContent.toLowerCase();
    const fits = !box.checked && !box.disabled && words.every((word) => text.includes(word));
    found += fits;
    box.parentElement.hidden = !(box.checked || (fits && found <= MOST_OFFERED));
  }
  search.hidden = all.length <= MOST_OFFERED;
  const more = found > MOST_OFFERED ? `${found - MOST_OFFERED} more: search to find them.` : "";
  byId(list).querySelector("output").textContent = found || !search.value ? more : "No other column fits.";
}

export function startFormula() {
  picked = {};
  followFormula();
}

export function isComplete() {
  const { outcome, controls } = read();
  return Boolean(outcome && controls.length);
}
