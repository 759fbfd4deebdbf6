// Keeps the formula and the pickers in step. A pick changes its own term and leaves the rest as typed.
// The pickers hold nothing of their own: they show what the formula says.

import { setValue } from "./form.js";
import { byId } from "./service.js";

const LISTS = ["controls", "fixed-effects", "instruments"];
// Of the columns that are not ticked, a list shows this many.
const MOST_OFFERED = 12;
const TOKENS = /`[^`]*`|"[^"]*"|'[^']*'|[\p{L}\p{N}_.]+\(?/gu;
// The column last picked as the effect. The next pick replaces it, but would keep a term that was typed.
let pickedEffect;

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
const renamed = (text, old, name) => text.replace(TOKENS, (token) => (isColumn(token, old) ? quoted(name) : token));

// The column that a term reads, if it reads just one: that of log(wage), or of arm[T.small].
function columnOf(term = "") {
  const names = boxes("controls").map(({ value }) => value);
  if (names.includes(term)) return term;
  const tokens = new Set(term.replace(/\[T\..*\]$/, "").match(TOKENS));
  const found = names.filter((name) => tokens.has(name) || tokens.has(`\`${name}\``));
  return found.length === 1 && !/[:#]/.test(term.replace(TOKENS, "")) ? found[0] : undefined;
}

// The term that is tested by default. Main effects come before interactions.
export function firstTerm() {
  const terms = read().controls.filter((term) => !/^-?\s*[01]$/.test(term));
  const main = terms.map((term) => split(split(term, "*")[0], "-")[0]).find((term) => split(term, ":").length === 1);
  return main ?? terms[0] ?? "";
}

export function outcomeParts() {
  const { outcome } = read();
  return { outcome, column: columnOf(outcome) };
}

// Show a term as its column, or else as it is written. Returns that column.
export function showEffect(term) {
  const column = columnOf(term);
  setValue(byId("effect"), column ?? term);
  return column;
}

export function applyPick(control) {
  const parts = read();
  const name = control.value;
  const without = (terms, column) => terms.filter((term) => !isColumn(term, column));
  if (control.type === "checkbox") {
    const list = control.closest("fieldset").id;
    if (list === "instruments" && !parts.instruments.length) {
      const column = byId("effect").value;
      const effect = parts.controls.filter((term) => isColumn(term, column));
      parts.controls = [...effect, ...without(parts.controls, column)];
    }
    // An instrument is left out of the model, so a column cannot be both.
    const rival = { instruments: "controls", controls: "instruments" }[list];
    if (rival && control.checked) parts[rival] = without(parts[rival], name);
    parts[list] = without(parts[list], name).concat(control.checked ? quoted(name) : []);
  } else if (name && !("added" in control.selectedOptions[0].dataset)) {
    const old = columnOf(control.id === "outcome" ? parts.outcome : firstTerm());
    if (name === old) return;
    for (const list of LISTS) parts[list] = without(parts[list], name);
    if (control.id === "outcome") {
      parts.outcome = old ? renamed(parts.outcome, old, name) : quoted(name);
    } else {
      const replaces = old && old === pickedEffect;
      parts.controls = replaces ? parts.controls.map((term) => renamed(term, old, name)) : [quoted(name), ...parts.controls];
      pickedEffect = name;
    }
  }
  write(parts);
}

export function followFormula() {
  const parts = read();
  const endogenous = parts.instruments.length ? parts.controls[0] : undefined;
  if (endogenous) byId("instrumented").open = true;
  const taken = [columnOf(parts.outcome), columnOf(firstTerm())];
  setValue(byId("outcome"), taken[0] ?? parts.outcome);
  for (const list of LISTS) {
    for (const box of boxes(list)) {
      box.disabled = taken.includes(box.value) || isColumn(endogenous, box.value);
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
  pickedEffect = undefined;
}

export function isComplete() {
  const { outcome, controls } = read();
  return Boolean(outcome && controls.length);
}
