// Requests to the service. When it wants an API key, the user is asked and the request is repeated.

export const byId = (id) => document.getElementById(id);

const KEY = "quantinfer-api-key";
let asking = null;

function askForKey(detail) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    if (detail) byId("key-message").textContent = detail;
    byId("key").value = dialog.returnValue = "";
    dialog.onclose = () => {
      const given = dialog.returnValue === "use";
      if (given) sessionStorage.setItem(KEY, byId("key").value.trim());
      byId("enter-key").hidden = given;
      asking = null;
      resolve(given);
    };
    dialog.showModal();
  });
  return asking;
}

export async function request(path, options = {}) {
  const key = sessionStorage.getItem(KEY);
  byId("forget-key").hidden = !key;
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("The service does not answer. Check that it is running.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  if (response.status === 401) {
    if (await askForKey(key && problem.detail)) return request(path, options);
    problem.detail = 'This service needs an API key. Press "Enter a key" at the top of the page.';
  }
  throw Object.assign(new Error(problem.detail), { status: response.status, field: problem.field });
}

export const post = (fields) => ({ method: "POST", body: JSON.stringify(fields) });
export const html = async (path, options) => (await request(path, options)).text();

// The fields that a message names are set as code. Other backticks belong to a formula.
export function write(element, text) {
  const code = (name) => Object.assign(document.createElement("code"), { textContent: name });
  const pieces = text.split(/`([a-z_]+)`/).map((piece, k) => (k % 2 ? code(piece) : piece));
  element.replaceChildren(...pieces.filter(Boolean));
}

export function say(id, text = "", isError = false) {
  write(byId(id), text);
  byId(id).classList.toggle("error", isError);
}

byId("enter-key").onclick = async () => {
  if (await askForKey()) location.reload();
};
// The form goes too, since it is that key's work.
byId("forget-key").onclick = () => {
  sessionStorage.clear();
  location.reload();
};
