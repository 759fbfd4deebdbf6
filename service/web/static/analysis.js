// The form: upload a file or reopen a job, pick columns, see the advice, submit.

import { forgetAdvice, questionChanged, refreshAdvice, shareOption, showEstimator, showMethod } from "./advice.js";
import { clearFaults, showFault } from "./faults.js";
import { applySettings, methodOptions, save, saved, setValue, settings, values } from "./form.js";
import { applyPick, followFormula, hasInstruments, offer, outcomeParts, startFormula } from "./formula.js";
import { byId, html, post, request, say } from "./service.js";

const readingOptions = () => [...byId("reading").elements];
// The data in use, as the id of the dataset, the file's name and its reading options. While no data
// are on show, `settings` holds the form for their return.
let state = saved() ?? {};
// Only the answer to the latest request for data is shown.
let latest = 0;
let hadInstruments = false;

function keep() {
  if (byId("formula")) state.settings = settings();
  save(state);
}

// Take the form off the page while other data are fetched. Returns the turn of that request.
function closeData(message) {
  keep();
  clearFaults();
  forgetAdvice();
  byId("question").replaceChildren();
  byId("later-steps").hidden = true;
  say("upload-message", message);
  return ++latest;
}

async function openData(turn) {
  const pickers = await html(`ui/datasets/${encodeURIComponent(state.dataset)}`);
  if (turn !== latest) return;
  byId("question").innerHTML = pickers;
  // Only a file that this page holds can be read again with other options.
  const isHeld = byId("file").files.length > 0;
  byId("reading").disabled = !isHeld;
  byId("reading-note").hidden = isHeld;
  say("upload-message", isHeld ? "" : `Using ${state.file ?? "the job's data"}, which the service has kept.`);
  applySettings(state.settings ?? {});
  hadInstruments = byId("estimator").value === "instrumental";
  startFormula();
  showFormula();
  showEstimator();
  questionChanged();
  keep();
}

// The form is kept if the same data come again, or the same file with other reading options.
async function upload({ target }) {
  const [file] = byId("file").files;
  if (!file) return;
  const turn = closeData(`Reading ${file.name} …`);
  const isRereading = target !== byId("file") && file.name === state.file;
  if (target === byId("file") && state.file && file.name !== state.file) {
    for (const control of readingOptions()) control.value = "";
  }
  byId("reading").disabled = false;
  byId("reading-note").hidden = true;
  const reading = values("upload");
  try {
    const response = await request(`v1/datasets?${new URLSearchParams(reading)}`, { method: "POST", body: file });
    const { id } = await response.json();
    if (turn !== latest) return;
    const kept = isRereading || id === state.dataset ? state.settings : {};
    state = { dataset: id, file: file.name, reading, settings: kept };
    await openData(turn);
  } catch (error) {
    if (turn === latest) showFault("upload-message", error);
  }
}

// Show the form of `state`, whose data the service should still have.
async function resume(turn) {
  byId("file").value = "";
  for (const control of readingOptions()) setValue(control, state.reading?.[control.name] ?? "");
  byId("reading").disabled = false;
  save(state);
  try {
    await openData(turn);
  } catch (error) {
    const gone = `The service no longer has these data. Choose ${state.file ?? "their file"} again, and the settings return.`;
    if (turn === latest) say("upload-message", error.status === 404 ? gone : error.message, true);
  }
}

// Fill the form from a job. All of its method's options count as the user's, so advice changes none.
export async function reopen(id) {
  const { method, controls, ...data } = await (await request(`ui/jobs/${id}/form`)).json();
  const turn = closeData("Opening the job …");
  const given = { "question/target": ["", "user"] };
  for (const { name } of methodOptions(method).elements) given[`${method}/${name}`] = ["", "user"];
  for (const [key, text] of Object.entries(controls)) given[key] = [text, "user"];
  state = { ...data, settings: given };
  location.hash = "";
  await resume(turn);
}

function showFormula() {
  followFormula();
  // The estimator follows the formula when it gains instruments or loses them.
  if (hasInstruments() !== hadInstruments) {
    hadInstruments = !hadInstruments;
    if (hadInstruments || byId("estimator").value === "instrumental") {
      setValue(byId("estimator"), hadInstruments ? "instrumental" : "");
    }
    showEstimator();
  }
  const { outcome, column } = outcomeParts();
  const before = `Effects are in the units of ${column}: they are added to it before ${outcome} is computed.`;
  say("study-scale", column && outcome.replaceAll("`", "") !== column ? before : "");
}

// Sends the question and `forms`, the last of which has the button. What the form showed at the click
// is what runs: if advice was still to come and changes it, the user sees that first.
const submit = (path, ...forms) => async (event) => {
  event.preventDefault();
  const [button, status] = ["button:not([type])", "[role=status]"].map((part) => event.target.querySelector(part));
  const shown = () => Object.assign(...["question", ...forms].map(values));
  const fields = shown();
  button.disabled = true;
  await refreshAdvice();
  clearFaults();
  say(status.id);
  try {
    if (JSON.stringify(fields) !== JSON.stringify(shown())) {
      const now = `The method is ${byId("method").value}. Look it over, then press the button again.`;
      throw new Error(`Nothing has run yet, because new advice has changed the form. ${now}`);
    }
    const reading = Object.entries(state.reading ?? {}).map(([name, text]) => [`read.${name}`, text]);
    byId("job").innerHTML = await html(path, post({ ...fields, ...Object.fromEntries(reading), file: state.file ?? "" }));
    location.hash = `jobs/${byId("job").firstElementChild.dataset.job}`;
  } catch (error) {
    const control = showFault(status.id, error);
    control?.focus({ preventScroll: true });
    control?.scrollIntoView({ block: "center" });
  }
  button.disabled = false;
};

byId("upload").onchange = upload;
for (const id of ["upload", "question", "periods"]) byId(id).onsubmit = (event) => event.preventDefault();
byId("new-view").addEventListener("input", ({ target }) => {
  if (target.type === "search") offer(target.closest("fieldset").id);
  if (target.name) target.dataset.source = "user";
  // An emptied target is left to advice again.
  if (target.id === "target" && !target.value) delete target.dataset.source;
  keep();
});
for (const name of ["change", "advised", "click"]) byId("new-view").addEventListener(name, keep);
byId("periods").onchange = () => {
  clearFaults();
  refreshAdvice();
};
byId("question").onchange = ({ target }) => {
  if (target.type === "search") return;
  clearFaults();
  if (!target.name) applyPick(target);
  const isNewModel = target.id === "formula" || !target.name;
  if (target.id === "effect" || (isNewModel && !byId("target").value)) setValue(byId("target"), "");
  showFormula();
  questionChanged(target.id === "formula");
};
byId("analysis").onchange = ({ target }) => {
  shareOption(target);
  if (target.id === "estimator") {
    clearFaults();
    if (target.value === "instrumental") byId("instrumented").open = true;
    showEstimator();
  } else showMethod();
  refreshAdvice();
};
byId("analysis").onsubmit = submit("ui/jobs", "analysis");
byId("study").onsubmit = submit("ui/studies", "analysis", "study");
showEstimator();
if (state.dataset) resume(++latest);
