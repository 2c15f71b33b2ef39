// Keeps the cohort's count in step with its form.

const form = document.querySelector("#cohort form");
let request, timer;

function count() {
  const fields = new URLSearchParams(new FormData(form));
  fields.delete("csrf");
  request?.abort();
  request = new XMLHttpRequest();
  request.open("GET", `${location.pathname}?trying&${fields}`);
  request.responseType = "document";
  request.onload = request.onerror = () => {
    const fresh = request.response?.getElementById("count");
    const shown = document.getElementById("count");
    if (fresh) shown.replaceChildren(...fresh.childNodes);
    else shown.textContent = request.status === 400 ? shown.dataset.invalid : document.body.dataset.offline;
  };
  request.send();
}

form.addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(count, 250);
});
