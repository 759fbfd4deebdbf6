// The form: upload a file, pick columns, see the advice, submit.

import { byId, html, request, say } from "./service.js";

const values = (id) => Object.fromEntries(new FormData(byId(id)));
const post = (fields) => ({ method: "POST", body: JSON.stringify(fields) });
// Only the answer to the latest upload, or the latest question, is shown.
const latest = { upload: 0, advice: 0 };
let methodChosenByUser = false;
let advisedControls = [];

async function upload() {
  const [file] = byId("file").files;
  if (!file) return;
  const turn = ++latest.upload;
  latest.advice++;
  byId("question").replaceChildren();
  byId("later-steps").hidden = true;
  say("upload-message", `Reading ${file.name} …`);
  try {
    const options = new URLSearchParams(Object.entries(values("upload")).filter(([, text]) => text));
    const response = await request(`v1/datasets?${options}`, { method: "POST", body: file });
    const pickers = await html(`ui/datasets/${(await response.json()).id}`);
    if (turn !== latest.upload) return;
    byId("question").innerHTML = pickers;
    say("upload-message");
  } catch (error) {
    if (turn === latest.upload) say("upload-message", error.message, true);
  }
}

function writeFormula() {
  const quoted = (name) => (/^[A-Za-z]\w*$/.test(name) ? name : `\`${name}\``);
  const [outcome, effect] = [byId("outcome").value, byId("effect").value];
  if (!outcome || !effect) return;
  const ticked = (id) =>
    [...byId(id).querySelectorAll(":checked")]
      .map((box) => box.value)
      .filter((name) => name !== outcome && name !== effect);
  const parts = [[effect, ...ticked("controls")], ticked("fixed-effects")]
    .filter((names) => names.length)
    .map((names) => names.map(quoted).join(" + "));
  byId("formula").value = `${quoted(outcome)} ~ ${parts.join(" | ")}`;
}

async function advise() {
  if (!byId("formula").value.trim()) return;
  const turn = ++latest.advice;
  byId("later-steps").hidden = false;
  say("advice-message", "Looking at the clusters …");
  const [panel, fault] = await html("ui/advice", post(values("question"))).then(
    (text) => [text, ""],
    (error) => ["", error.message],
  );
  if (turn !== latest.advice) return;
  byId("advice").innerHTML = panel;
  say("advice-message", fault, Boolean(fault));
  follow(JSON.parse(byId("advice").firstElementChild?.dataset.specs ?? "[]"));
}

// Fill in what each suitable method needs, but never over what the user has typed.
function follow(specs) {
  for (const [control, text] of advisedControls) if (control.value === text) control.value = "";
  advisedControls = [];
  for (const spec of specs) {
    for (const control of document.querySelector(`[data-method="${spec.method}"]`).elements) {
      if (!(control.name in spec) || control.value) continue;
      control.value = String(spec[control.name]);
      advisedControls.push([control, control.value]);
    }
  }
  if (specs.length && !methodChosenByUser) byId("method").value = specs[0].method;
  showMethod();
}

function showMethod() {
  for (const options of document.querySelectorAll("[data-method]")) {
    options.hidden = options.disabled = options.dataset.method !== byId("method").value;
  }
}

async function submit(event) {
  event.preventDefault();
  byId("submit").disabled = true;
  say("submit-message");
  try {
    const panel = await html("ui/jobs", post({ ...values("question"), ...values("analysis") }));
    byId("job").innerHTML = panel;
    location.hash = `jobs/${byId("job").firstElementChild.dataset.job}`;
  } catch (error) {
    say("submit-message", error.message, true);
  }
  byId("submit").disabled = false;
}

byId("upload").onchange = upload;
byId("upload").onsubmit = byId("question").onsubmit = (event) => event.preventDefault();
byId("question").onchange = ({ target }) => {
  if (!target.name) writeFormula();
  advise();
};
byId("method").onchange = () => {
  methodChosenByUser = true;
  showMethod();
};
byId("analysis").onsubmit = submit;
showMethod();
