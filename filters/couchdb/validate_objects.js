function (doc, old, user) {
  function refuse(reason) {
    throw {forbidden: reason};
  }

  // Neither a mirror's user nor an administrator has this role, so no deletion can replicate.
  var isNode = user.roles.some(function (role) { return /:node$/.test(role); });
  var exists = old && !old._deleted;
  if (exists && doc._deleted && !isNode) refuse("Only the node deletes objects, when it evicts or packs them.");
  // The node replaces an object to mend it, and a mirror must take that. A person never does.
  if (exists && user.roles.indexOf("_admin") >= 0) refuse("Objects are never edited.");
  if (!/^(part:)?[0-9a-f]{64}[0-9a-z.:-]*$/.test(doc._id)) refuse("An object's name starts with its digest.");
}
