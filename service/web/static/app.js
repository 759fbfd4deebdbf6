// Shows the view that the address names: the form, the list of jobs, or one job.

import "./analysis.js";
import { byId, html, request, say } from "./service.js";

const REFRESH_MILLISECONDS = 1500;
const pause = () => new Promise((resolve) => setTimeout(resolve, REFRESH_MILLISECONDS));
// Goes up whenever the view changes, which ends the polling of the one before.
let visit = 0;

// Show the HTML at `path` in `id` again and again, until `settled`. It outlasts a restart.
async function poll(id, path, settled) {
  const turn = visit;
  let shown;
  while (turn === visit) {
    try {
      const panel = await html(path);
      if (turn !== visit) break;
      if (panel !== shown) byId(id).innerHTML = shown = panel;
      say(`${id}-message`);
      if (settled(byId(id).firstElementChild.dataset)) return true;
      if (id === "job") continue;
    } catch (error) {
      if (turn === visit) say(`${id}-message`, error.message, true);
      if (error.status < 500) break;
    }
    await pause();
  }
  return false;
}

function showJobs(cursor) {
  const query = Object.entries({ cursor, status: byId("status-filter").value });
  const path = `ui/jobs?${new URLSearchParams(query.filter(([, text]) => text))}`;
  poll("jobs", path, ({ unfinished }) => !Number(unfinished));
}

async function showJob(id) {
  const [turn, frame] = [visit, byId("report")];
  frame.hidden = true;
  if (byId("job").firstElementChild?.dataset.job !== id) byId("job").replaceChildren();
  const ended = ({ status }) => status !== "queued" && status !== "running";
  if (!(await poll("job", `ui/jobs/${id}?wait=1`, ended))) return;
  if (byId("job").firstElementChild.dataset.status !== "succeeded") return;
  say("job-message", "Drawing the report …");
  try {
    const report = await html(`v1/jobs/${id}/report`);
    if (turn !== visit) return;
    frame.srcdoc = report;
    frame.hidden = false;
    say("job-message");
  } catch (error) {
    if (turn === visit) say("job-message", error.message, true);
  }
}

function show() {
  visit++;
  const [, list, id, cursor] = location.hash.match(/^#(jobs)(?:\/(\w+)|\?cursor=(\w+))?$/) ?? [];
  const view = id ? "job" : list ? "jobs" : "new";
  for (const name of ["new", "jobs", "job"]) byId(`${name}-view`).hidden = name !== view;
  if (id) showJob(id);
  else if (list) showJobs(cursor);
}

async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path)).blob());
  link.download = name;
  link.click();
  URL.revokeObjectURL(link.href);
}

for (const id of ["job", "jobs"]) {
  byId(id).onclick = async ({ target }) => {
    const { cancel, download: path, name } = target.dataset;
    if (!cancel && !path) return;
    target.disabled = true;
    try {
      await (cancel ? request(`v1/jobs/${cancel}/cancel`, { method: "POST" }) : download(path, name));
    } catch (error) {
      say(`${id}-message`, error.message, true);
    }
    target.disabled = false;
  };
}

byId("report").onload = ({ target: frame }) => {
  const { body } = frame.contentDocument;
  new ResizeObserver(() => (frame.style.height = `${body.scrollHeight + 1}px`)).observe(body);
};
byId("status-filter").onchange = () => {
  history.replaceState(null, "", "#jobs");
  show();
};
addEventListener("hashchange", show);
show();
// Asks for a key now, if one is needed, and not in the middle of an upload.
request("v1/jobs?limit=1").catch((error) => say("upload-message", error.message, true));
