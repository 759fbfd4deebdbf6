// Asks for advice on the question, and sets the method and its options from the answer.

import { showFault } from "./faults.js";
import { advise, methodOptions, setValue, values } from "./form.js";
import { firstTerm, isComplete, showEffect } from "./formula.js";
import { byId, html, post, say } from "./service.js";

// Options on which advice depends. What is typed for one method holds for all.
const SHARED = ["quantiles", "alpha", "alternative", "weight_type"];
const NONE = { specs: [], target: "", retargeted: false };
// The latest question, the promise of its answer, and the latest answer that came.
let asked = { text: null, answered: null };
let answer = NONE;

const own = (control) => (control?.dataset.source === "advice" ? "" : (control?.value ?? ""));
const chosenOptions = () => methodOptions(byId("method").value);

function question() {
  const shared = SHARED.map((name) => [name, own(chosenOptions().elements[name])]);
  const typed = { target: own(byId("target")), time: byId("advice-time").value };
  return { ...values("question"), ...Object.fromEntries(shared), ...typed };
}

export function forgetAdvice() {
  asked = { text: null, answered: null };
  answer = NONE;
  byId("advice").replaceChildren();
  say("advice-message");
}

// Resolves when the advice on show is that for the form as it stands.
export async function refreshAdvice() {
  while (byId("formula")?.value.trim()) {
    const fields = question();
    const text = JSON.stringify(fields);
    if (text !== asked.text) {
      asked = { text };
      asked.answered = ask(fields, asked);
    }
    const awaited = asked;
    await awaited.answered;
    if (awaited === asked) return;
  }
}

async function ask(fields, turn) {
  answer = { ...answer, target: "" };
  byId("later-steps").hidden = false;
  byId("advice").ariaBusy = "true";
  say("advice-message", "Looking at the clusters …");
  showTested();
  const [panel, fault] = await html("ui/advice", post(fields)).then(
    (text) => [text, null],
    (error) => ["", error],
  );
  if (turn !== asked) return;
  byId("advice").innerHTML = panel;
  byId("advice").ariaBusy = "false";
  say("advice-message");
  if (fault) {
    // The options stay: a power study can run on rows on which the analysis cannot.
    answer = NONE;
    for (const control of document.querySelectorAll("#target, [data-if-set] input")) advise(control, "");
    showFault("advice-message", fault);
    // A question that went unanswered through no fault of its own is put again.
    if (!(fault.status < 500) || fault.status === 401) turn.text = null;
  } else {
    answer = JSON.parse(byId("advice").firstElementChild.dataset.answer);
    follow();
  }
  showEstimator();
  byId("advice").dispatchEvent(new Event("advised", { bubbles: true }));
}

// Fill in what each suitable method needs, but never over what the user has set.
function follow() {
  advise(byId("target"), answer.retargeted ? answer.target : "");
  const above = values("question");
  for (const options of document.querySelectorAll("[data-method]")) {
    const spec = answer.specs.find(({ method }) => method === options.dataset.method) ?? {};
    for (const control of options.elements) {
      const text = spec[control.name] ?? "";
      advise(control, text === above[control.name] ? "" : text);
    }
  }
}

export function shareOption({ name, value }) {
  if (!SHARED.includes(name)) return;
  for (const control of document.querySelectorAll(`[data-method] [name=${name}]`)) {
    setValue(control, value, value && "user");
  }
}

// Offer only the options, hypotheses and methods that go with the estimator.
export function showEstimator() {
  const chosen = byId("estimator").value || "quantile_regression";
  for (const part of document.querySelectorAll("[data-estimators]")) {
    const control = part.querySelector("[name]") ?? part;
    part.hidden = control.disabled = !part.dataset.estimators.split(" ").includes(chosen);
    if (part.selected && part.disabled) setValue(part.parentElement, part.parentElement === byId("method") ? "subsampling" : "");
  }
  const best = advisedMethod();
  if (best) advise(byId("method"), best);
  showMethod();
}

function advisedMethod() {
  const offered = [...byId("method").options].filter(({ disabled }) => !disabled).map(({ value }) => value);
  return answer.specs.map(({ method }) => method).find((name) => offered.includes(name));
}

// Show the method's options, and say what advice has set, since some of that is folded away.
export function showMethod() {
  const method = byId("method").value;
  for (const options of document.querySelectorAll("[data-method]")) {
    options.hidden = options.disabled = options.dataset.method !== method;
  }
  for (const label of document.querySelectorAll("[data-if-set]")) label.hidden = !label.control.value;
  const controls = [byId("target"), ...chosenOptions().elements].filter((each) => each?.dataset.source === "advice");
  const set = controls.map(({ name, value }) => `\`${name}\` to ${value}`).join("; ");
  say("advised-options", set && `Advice has set ${set}.`);
  const best = advisedMethod();
  byId("against-advice").hidden = !best || best === method;
  byId("follow-advice").textContent = `Use ${best}, as advised`;
  showTested();
}

// Show in "Effect of" whatever the job would test.
export function showTested() {
  if (!byId("formula")) return;
  const { restrictions, treatment, group } = chosenOptions().elements;
  const compared = byId("method").value === "decomposition" ? group.value : "";
  // Advice may be on an interaction that the form does not name as its target.
  const advised = answer.retargeted ? "" : answer.target;
  const term = own(restrictions) || compared || byId("target").value || own(treatment) || advised || firstTerm();
  const column = showEffect(term);
  advise(byId("study").elements["study.treatment"], column ?? "");
}

export function questionChanged(typedFormula) {
  showTested();
  if (typedFormula || isComplete() || !byId("later-steps").hidden) refreshAdvice();
}

byId("follow-advice").onclick = () => {
  delete byId("method").dataset.source;
  follow();
  showEstimator();
};
