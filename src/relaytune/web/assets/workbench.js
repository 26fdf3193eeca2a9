const trouble = document.getElementById("trouble");

function showTrouble(text) {
  trouble.textContent = text && `✕ ${text}`;
  trouble.hidden = !text;
}
document.addEventListener("htmx:sendError", () => showTrouble("No contact with the workbench. What you see is old: the terminal has the state of the loop."));
document.addEventListener("htmx:responseError", ({ detail }) => showTrouble(
  detail.xhr.status === 403 ? "That was refused. If the workbench was started again, open the address that it printed." : `That was refused: ${detail.xhr.statusText}.`,
));
document.addEventListener("htmx:afterRequest", ({ detail }) => {
  if (detail.successful && (trouble.textContent.includes("No contact") || detail.requestConfig.verb !== "get")) showTrouble("");
});
document.addEventListener("htmx:beforeRequest", ({ detail }) => {
  if (detail.requestConfig.verb === "post") document.querySelectorAll(".answer").forEach((answer) => answer.replaceChildren());
});
document.addEventListener("click", ({ target }) => {
  if (target.matches(".cancel")) document.querySelectorAll("main [hx-post]").forEach((each) => htmx.trigger(each, "htmx:abort"));
});

// The set-up form.
let typed = false;
document.addEventListener("input", ({ target }) => { typed ||= Boolean(target.closest("#setup")); });
document.addEventListener("htmx:afterSettle", ({ target }) => {
  if (target.matches(".answer")) target.scrollIntoView({ block: "nearest" });
  if (target.id !== "setup") return;
  typed = false;
  (target.querySelector("[aria-invalid]") ?? target.querySelector("#said"))?.focus();
});
addEventListener("beforeunload", (event) => {
  if (typed || document.querySelector("#setup[data-unsaved]")) event.preventDefault();
});

// Taking in a log.
const drop = document.getElementById("drop");
async function upload(file) {
  if (!file) return;
  const answer = document.getElementById("uploaded");
  const say = (className, textContent) => answer.replaceChildren(Object.assign(document.createElement("p"), { className, textContent }));
  if (file.size > drop.dataset.limit) return say("problem tone invalid", `${file.name} is over the limit of ${drop.dataset.limit / 1e6} MB. Export less.`);
  say("tone busy", `Copying ${file.name}…`);
  try {
    const response = await fetch(`${drop.dataset.upload}&name=${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
    if (response.headers.has("HX-Redirect")) location.href = response.headers.get("HX-Redirect");
    else answer.innerHTML = await response.text(); // the server's own template, which escapes
  } catch {
    say("problem tone invalid", `${file.name} could not be copied. Is it a file, and is the workbench still running?`);
  }
}
if (drop) {
  drop.querySelector("input").addEventListener("change", ({ target }) => upload(target.files[0]));
  for (const name of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(name, (event) => {
      event.preventDefault();
      drop.classList.toggle("over", name === "dragover");
      if (name === "drop") upload(event.dataTransfer.files[0]);
    });
  }
}
