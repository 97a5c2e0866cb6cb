import { element, picture } from "./views.js";

const byId = (id) => document.getElementById(id);
let model;
let running;

async function call(route, options = {}) {
  const key = byId("key").value.trim();
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(route, { ...options, headers });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

function showError(error) {
  byId("error").textContent = error instanceof TypeError ? "The server cannot be reached." : error.message;
}

function slider({ name, amount, least, most, step }) {
  const shown = element("output", {}, amount);
  const input = element("input", { type: "range", name, min: least, max: most, step, value: amount, "aria-label": name });
  input.oninput = () => (shown.textContent = input.value);
  input.onchange = () => byId("prompt").value && answer();
  return element("label", {}, `Thinking, in ${name}: `, shown, " ", element("small", {}, `(the run's own is ${amount})`), input);
}

async function connect() {
  byId("error").textContent = "";
  [model] = (await (await call("v1/models")).json()).data;
  document.title = `${model.id} · tacit`;
  byId("name").textContent = model.id;
  const fixed = model.budgets.length ? "" : " It has no amount of thinking to set.";
  byId("about").textContent = `Method ${model.method}, with a context of ${model.max_model_len} tokens.${fixed}`;
  byId("budgets").replaceChildren(...model.budgets.map(slider));
  byId("picture").hidden = !model.images;
  byId("ask").hidden = false;
  byId("prompt").focus();
}

function dataUrl(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}

async function requestBody() {
  const content = [{ type: "text", text: byId("prompt").value }];
  for (const file of byId("image").files) content.push({ type: "image_url", image_url: { url: await dataUrl(file) } });
  const budgets = [...byId("budgets").querySelectorAll("input")].map((input) => [input.name, input.valueAsNumber]);
  const asked = { model: model.id, messages: [{ role: "user", content }], views: true };
  return JSON.stringify({ ...asked, ...Object.fromEntries(budgets), stream: true, stream_options: { include_usage: true } });
}

async function* chunks(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const events = (rest + read.value).split("\n\n");
    rest = events.pop();
    for (const event of events) {
      const data = event.slice("data: ".length);
      if (data === "[DONE]") return;
      yield JSON.parse(data);
    }
  }
  throw new Error("The answer broke off.");
}

function showViews(views) {
  byId("thinking").hidden = !views.length;
  byId("views").replaceChildren(...views.map(picture));
}

async function follow(response, start) {
  const notes = [];
  for await (const { choices, usage, warnings = [], error } of chunks(response)) {
    if (error) throw new Error(error.message);
    notes.push(...warnings.map((warning) => `Warning: ${warning}.`));
    for (const { delta, finish_reason, board, valid, views } of choices) {
      byId("answer").append(delta.content ?? "");
      if (board) byId("answer").textContent = board;
      if (valid !== undefined) notes.push(valid ? "The board is valid." : "The board is not valid.");
      if (finish_reason === "length") notes.push("The answer was cut at the limit of tokens.");
      if (views) showViews(views);
    }
    if (usage) {
      const count = usage.completion_tokens;
      notes.unshift(`${count} ${count === 1 ? "token" : "tokens"} in ${Math.round(performance.now() - start)} ms.`);
    }
  }
  return notes.join("\n");
}

async function answer() {
  running?.abort();
  const own = (running = new AbortController());
  byId("error").textContent = byId("answer").textContent = "";
  byId("status").textContent = "Thinking…";
  byId("result").hidden = byId("stop").disabled = false;
  showViews([]);
  let status = "Stopped.";
  try {
    const start = performance.now();
    const response = await call("v1/chat/completions", { method: "POST", body: await requestBody(), signal: own.signal });
    status = await follow(response, start);
  } catch (error) {
    if (!own.signal.aborted) {
      showError(error);
      byId("result").hidden = !byId("answer").textContent;
    }
  }
  if (running !== own) return;
  byId("status").textContent = status;
  byId("stop").disabled = true;
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  connect().catch(showError);
};
byId("ask").onsubmit = (event) => {
  event.preventDefault();
  answer();
};
byId("prompt").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("ask").requestSubmit();
};
byId("stop").onclick = () => running.abort();
// Where the server asks for a key, the form says so.
connect().catch((error) => byId("login").hidden && showError(error));
