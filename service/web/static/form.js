// The values of the form's controls: reading them, setting them, and keeping them across a reload.
//
// A control's `data-source` says where its value is from: "user", "advice", or nowhere yet. Advice
// fills only the last two.

import { byId } from "./service.js";

const SAVED = "quantinfer-form";

// What a form would send. An empty control is left out, so that the spec's default holds.
export const values = (id) => Object.fromEntries([...new FormData(byId(id))].filter(([, text]) => text));
export const methodOptions = (method) => document.querySelector(`[data-method="${CSS.escape(method)}"]`);

// A list that lacks the value gains it, so that it never shows another.
export function setValue(control, text, source) {
  if (control.options) {
    for (const option of control.querySelectorAll("[data-added]")) option.remove();
    if (![...control.options].some(({ value }) => value === text)) {
      control.appendChild(new Option(text, text)).dataset.added = "";
    }
  }
  control.value = text;
  if (source) control.dataset.source = source;
  else delete control.dataset.source;
}

export function advise(control, text) {
  if (control.dataset.source !== "user") setValue(control, text, text && "advice");
}

// Each control of the question, the analysis and the study, by a key such as crk/quantiles.
function controls() {
  const all = document.querySelectorAll(":is(#question, #later-steps) [name]:not([type=hidden])");
  const owner = (control) => control.closest("[data-method]")?.dataset.method ?? control.form.id;
  return new Map([...all].map((control) => [`${owner(control)}/${control.name}`, control]));
}

export function settings() {
  const set = [...controls()].filter(([, { value, dataset }]) => value || dataset.source);
  return Object.fromEntries(set.map(([key, { value, dataset }]) => [key, [value, dataset.source]]));
}

// Set every control as `settings` gave it. One that is not mentioned is emptied.
export function applySettings(given) {
  for (const [key, control] of controls()) {
    const first = control.id === "method" ? control.options[0].value : "";
    setValue(control, ...(given[key] ?? [first]));
  }
}

// A browser may refuse to store anything, and the page then works until it is reloaded.
export function save(state) {
  try {
    sessionStorage.setItem(SAVED, JSON.stringify(state));
  } catch {}
}

export const saved = () => JSON.parse(sessionStorage.getItem(SAVED));
