// Shows the view that the address names: the form, the list of jobs, one job, or several side by side.

import { reopen } from "./analysis.js";
import { byId, html, request, say } from "./service.js";

const REFRESH_MILLISECONDS = 1500;
const pause = () => new Promise((resolve) => setTimeout(resolve, REFRESH_MILLISECONDS));
// Goes up whenever the view changes, which ends the polling of the one before.
let visit = 0;
// The jobs that are ticked, in that order, on any page of the list.
const ticked = new Set();

// Show the HTML at `path` in `id` again and again, until `settled`. It outlasts a restart.
async function poll(id, path, settled) {
  const turn = visit;
  let shown;
  while (turn === visit) {
    try {
      const panel = await html(path);
      if (turn !== visit) break;
      if (panel !== shown) byId(id).innerHTML = shown = panel;
      if (id === "jobs") showTicks();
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

function showTicks() {
  for (const box of byId("jobs").querySelectorAll("[type=checkbox]")) box.checked = ticked.has(box.value);
  byId("compare").disabled = ticked.size < 2;
  byId("compare").textContent = ticked.size < 2 ? "Tick jobs to set them side by side" : `Set ${ticked.size} jobs side by side`;
}

function showComparison(ids) {
  byId("comparison").replaceChildren();
  say("comparison-message", "Drawing the table …");
  poll("comparison", `ui/comparison?${new URLSearchParams(ids.map((id) => ["job", id]))}`, () => true);
}

async function showJob(id) {
  const [turn, frame] = [visit, byId("report")];
  frame.hidden = true;
  byId("downloads").replaceChildren();
  if (byId("job").firstElementChild?.dataset.job !== id) byId("job").replaceChildren();
  const ended = ({ status }) => status !== "queued" && status !== "running";
  if (!(await poll("job", `ui/jobs/${id}?wait=1`, ended))) return;
  if (byId("job").firstElementChild.dataset.status !== "succeeded") return;
  say("job-message", "Drawing the report …");
  try {
    const downloads = await html(`ui/jobs/${id}/downloads`);
    if (turn !== visit) return;
    byId("downloads").innerHTML = downloads;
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
  const compared = location.hash.match(/^#compare\/([\w,]+)$/)?.[1];
  const view = compared ? "comparison" : id ? "job" : list ? "jobs" : "new";
  for (const name of ["new", "jobs", "job", "comparison"]) byId(`${name}-view`).hidden = name !== view;
  if (compared) showComparison(compared.split(","));
  else if (id) showJob(id);
  else if (list) showJobs(cursor);
}

async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path)).blob());
  link.download = name;
  link.click();
  URL.revokeObjectURL(link.href);
}

for (const view of ["job", "jobs", "comparison"]) {
  byId(`${view}-view`).onclick = async ({ target }) => {
    const { cancel, reopen: reopened, download: path, name } = target.dataset;
    if (!cancel && !reopened && !path) return;
    target.disabled = true;
    try {
      if (cancel) await request(`v1/jobs/${cancel}/cancel`, { method: "POST" });
      else if (reopened) await reopen(reopened);
      else await download(path, name);
    } catch (error) {
      say(`${view}-message`, error.message, true);
    }
    target.disabled = false;
  };
}

byId("jobs").onchange = ({ target }) => {
  if (target.checked) ticked.add(target.value);
  else ticked.delete(target.value);
  showTicks();
};
byId("compare").onclick = () => {
  location.hash = `compare/${[...ticked].join(",")}`;
  ticked.clear();
};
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
