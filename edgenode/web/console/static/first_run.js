// Sends the first form, waits for the new node to start, and opens its page of next steps.

const form = document.querySelector("form");
const [button, problem] = ["button", "[role=alert]"].map((part) => form.querySelector(part));
const RETRY_MS = 500;

const isUp = () => fetch("/healthz").then((reply) => reply.ok, () => false);

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const label = button.textContent;
  Object.assign(button, { disabled: true, textContent: button.dataset.busy });
  const body = new URLSearchParams(new FormData(form));
  const reply = await fetch(form.action, { method: "POST", body }).catch(() => null);
  if (reply?.ok) {
    while (!(await isUp())) await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    return location.assign("/setup");
  }
  const said = await reply?.json().catch(() => null);
  Object.assign(problem, { hidden: false, textContent: said?.error ?? form.dataset.offline });
  Object.assign(button, { disabled: false, textContent: label });
});
