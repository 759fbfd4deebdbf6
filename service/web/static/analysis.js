// The form: upload a file, pick columns, see the advice, submit.

import { clearFaults, showFault } from "./faults.js";
import { applyPick, followFormula, hasInstruments, isComplete, offer, startFormula } from "./formula.js";
import { byId, html, request, say } from "./service.js";

const values = (id) => Object.fromEntries(new FormData(byId(id)));
const post = (fields) => ({ method: "POST", body: JSON.stringify(fields) });
// Only the answer to the latest upload, or the latest question, is shown.
const latest = { upload: 0, advice: 0 };
let methodChosenByUser = false;
let advisedControls = [];
let advisedMethods = [];
let hadInstruments = false;

async function upload() {
  const [file] = byId("file").files;
  if (!file) return;
  const turn = ++latest.upload;
  latest.advice++;
  clearFaults();
  byId("question").replaceChildren();
  byId("advice-time").value = "";
  byId("later-steps").hidden = true;
  say("upload-message", `Reading ${file.name} …`);
  try {
    const options = new URLSearchParams(Object.entries(values("upload")).filter(([, text]) => text));
    const response = await request(`v1/datasets?${options}`, { method: "POST", body: file });
    const pickers = await html(`ui/datasets/${(await response.json()).id}`);
    if (turn !== latest.upload) return;
    byId("question").innerHTML = pickers;
    startFormula();
    followInstruments();
    say("upload-message");
  } catch (error) {
    if (turn === latest.upload) showFault("upload-message", error);
  }
}

async function advise() {
  if (!byId("formula").value.trim()) return;
  const turn = ++latest.advice;
  byId("later-steps").hidden = false;
  say("advice-message", "Looking at the clusters …");
  const [panel, fault] = await html("ui/advice", post({ ...values("question"), time: byId("advice-time").value })).then(
    (text) => [text, null],
    (error) => ["", error],
  );
  if (turn !== latest.advice) return;
  byId("advice").innerHTML = panel;
  say("advice-message");
  if (fault) showFault("advice-message", fault);
  const { specs = "[]", identified } = byId("advice").firstElementChild?.dataset ?? {};
  follow(JSON.parse(specs), identified);
}

// Fill in what each suitable method needs, but never over what the user has typed.
function follow(specs, identified) {
  for (const [control, text] of advisedControls) if (control.value === text) control.value = "";
  advisedControls = [];
  const fill = (controls, fields) => {
    for (const control of controls) {
      if (!(control.name in fields) || control.value) continue;
      control.value = String(fields[control.name]);
      advisedControls.push([control, control.value]);
    }
  };
  for (const spec of specs) fill(document.querySelector(`[data-method="${spec.method}"]`).elements, spec);
  fill(byId("study").elements, {
    "study.treatment": byId("effect").value,
    "study.assignment": ["within", "mixed"].includes(identified) ? "within_clusters" : "",
  });
  advisedMethods = specs.map(({ method }) => method);
  showEstimator();
}

// The estimator follows the formula when it gains instruments or loses them.
function followInstruments() {
  if (hasInstruments() === hadInstruments) return;
  hadInstruments = !hadInstruments;
  if (hadInstruments) byId("estimator").value = "instrumental";
  else if (byId("estimator").value === "instrumental") byId("estimator").value = "";
  showEstimator();
}

// Offer only the options, hypotheses and methods that go with the estimator.
function showEstimator() {
  const chosen = byId("estimator").value || "quantile_regression";
  for (const part of document.querySelectorAll("[data-estimators]")) {
    const control = part.querySelector("[name]") ?? part;
    part.hidden = control.disabled = !part.dataset.estimators.split(" ").includes(chosen);
    if (part.selected && part.disabled) part.parentElement.value = "";
  }
  const method = byId("method");
  const offered = [...method.options].filter(({ disabled }) => !disabled).map(({ value }) => value);
  const advised = advisedMethods.find((name) => offered.includes(name));
  if (!methodChosenByUser || !method.value) method.value = advised ?? (method.value || "subsampling");
  showMethod();
}

function showMethod() {
  for (const options of document.querySelectorAll("[data-method]")) {
    options.hidden = options.disabled = options.dataset.method !== byId("method").value;
  }
}

// Sends the values of the question and of `forms`, the last of which has the button.
const submit = (path, ...forms) => async (event) => {
  event.preventDefault();
  const [button, status] = ["button", "[role=status]"].map((part) => event.target.querySelector(part));
  button.disabled = true;
  clearFaults();
  say(status.id);
  try {
    byId("job").innerHTML = await html(path, post(Object.assign(...["question", ...forms].map(values))));
    location.hash = `jobs/${byId("job").firstElementChild.dataset.job}`;
  } catch (error) {
    const control = showFault(status.id, error);
    control?.focus({ preventScroll: true });
    control?.scrollIntoView({ block: "center" });
  }
  button.disabled = false;
};

byId("upload").onchange = upload;
byId("upload").onsubmit = byId("question").onsubmit = (event) => event.preventDefault();
byId("advice-time").onchange = () => {
  clearFaults();
  advise();
};
byId("question").oninput = ({ target }) => {
  if (target.type === "search") offer(target.closest("fieldset").id);
};
byId("question").onchange = ({ target }) => {
  if (target.type === "search") return;
  clearFaults();
  if (target.id === "formula") followFormula();
  else if (!target.name) applyPick(target);
  followInstruments();
  if (target.id === "formula" || isComplete()) advise();
};
byId("estimator").onchange = ({ target }) => {
  clearFaults();
  if (target.value === "instrumental") byId("instrumented").open = true;
  showEstimator();
};
byId("method").onchange = () => {
  methodChosenByUser = true;
  showMethod();
};
byId("analysis").onsubmit = submit("ui/jobs", "analysis");
byId("study").onsubmit = submit("ui/studies", "analysis", "study");
showEstimator();
