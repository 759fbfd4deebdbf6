// Shows a fault under the control that it concerns.

import { say, write } from "./service.js";

const POINTER = "Something above needs mending.";

export function clearFaults() {
  for (const line of document.querySelectorAll("[role=status]")) if (line.textContent === POINTER) say(line.id);
  for (const note of document.querySelectorAll(".fault")) note.remove();
  for (const control of document.querySelectorAll("[aria-invalid]")) {
    control.removeAttribute("aria-invalid");
    control.removeAttribute("aria-describedby");
  }
}

// The control of restrictions.0.terms is called restrictions.
function controlOf(field) {
  const controls = [...document.querySelectorAll("#new-view [name]:enabled:not([type=hidden])")];
  return controls.find((each) => `${field}.`.startsWith(`${each.name}.`) && !each.closest("[hidden]"));
}

// A fault of no control in view goes to the status line `id`. Returns the control, if there is one.
export function showFault(id, error) {
  clearFaults();
  const control = controlOf(error.field);
  if (!control) return say(id, error.message, true);
  const note = Object.assign(document.createElement("span"), { id: "fault", className: "fault error" });
  note.setAttribute("role", "alert");
  // The label already names the field.
  const [, named, rest] = error.message.match(/^([\w.]+): ([^]*)/) ?? [];
  const isOwn = named?.split(".")[0] === control.name.split(".").pop();
  write(note, isOwn ? rest.replace(/^./, (letter) => letter.toUpperCase()) : error.message);
  control.after(note);
  control.setAttribute("aria-invalid", "true");
  control.setAttribute("aria-describedby", note.id);
  control.closest("details")?.setAttribute("open", "");
  say(id, POINTER);
  return control;
}
