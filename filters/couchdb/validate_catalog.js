function (doc, old, user) {
  function refuse(reason) {
    throw {forbidden: reason};
  }

  // The body as text, without what CouchDB and a second storing add to it.
  function spelling(value, isTop) {
    if (value === null || typeof value !== "object") return JSON.stringify(value);
    var keys = Object.keys(value).filter(function (key) {
      return !isTop || (key[0] !== "_" && key !== "first_revision");
    });
    return (Array.isArray(value) ? "[" : "{") + keys.sort().map(function (key) {
      return JSON.stringify(key) + ":" + spelling(value[key], false);
    }).join(",") + "}";
  }

  if (doc._deleted) {
    // Neither a mirror's user nor an administrator has this role, so no deletion can replicate.
    // The tombstone of something that never got here does no harm, and refusing it would raise an alarm.
    var isNode = user.roles.some(function (role) { return /:node$/.test(role); });
    if (old && !old._deleted && !isNode) refuse("Documents are never deleted. Write a retraction instead.");
    return;
  }
  // A mirror sees a document that was erased and stored again as an edit that changes nothing.
  var isStoredAgain = old && doc.first_revision && spelling(doc, true) === spelling(old, true);
  if (old && !old._deleted && !isStoredAgain) refuse("Documents are never edited. Write a correction instead.");

  var id = /^([a-z][a-z0-9-]{0,31}):([A-Za-z0-9][A-Za-z0-9._-]{0,62}):[A-Za-z0-9._~-]{1,128}$/.exec(doc._id);
  if (!id || id[1] !== doc.kind || id[2] !== doc.origin) {
    refuse("A document's id must be <kind>:<origin>:<key>, with the kind and origin of its body.");
  }
  if (typeof doc.v !== "number" || typeof doc.study !== "string") refuse("A document needs `v` and `study`.");
  if (doc._attachments) refuse("A document has no attachments.");
}
