// Fills a form's invitation from a file: plain text in any encoding that Windows saves, or a saved message.

const MAX_BYTES = 1 << 19;

document.addEventListener("change", async ({ target }) => {
  if (!("invitation" in target.dataset) || !target.files.length) return;
  const text = (await target.files[0].slice(0, MAX_BYTES).text()).replaceAll("\0", "");
  target.form.elements.invitation.value = text.match(/edgenode\d+-[\w\s>-]+/i)?.[0] ?? "?";
});
