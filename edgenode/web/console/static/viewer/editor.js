// Opens the report editor beside the images without leaving the page, so nothing is lost or fetched again.

import { joinDraft } from "./marks.js";
import { part, root } from "./page.js";

function fetchPage(address) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", address);
    request.responseType = "document";
    request.setRequestHeader("X-CSRF-Token", document.body.dataset.csrf);
    request.onloadend = () => resolve(request.response);
    request.send();
  });
}

export async function openEditor(link) {
  if (link.ariaBusy) return;
  link.ariaBusy = "true";
  const page = await fetchPage(link.href);
  const panel = page?.querySelector(".panel");
  history.replaceState(null, "", link.href);
  // Nobody may sign for a patient or images that this page does not show. A reload keeps her place too.
  if (!panel || page.querySelector(".viewer").dataset.shown !== root.dataset.shown) return location.reload();
  root.append(panel);
  link.remove();
  document.dispatchEvent(new Event("extended"));
  await import(page.getElementById("draft-script").getAttribute("src"));
  joinDraft(part("report"));
  part("report").elements.findings.focus();
}
