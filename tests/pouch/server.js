// node server.js PORT: express-pouchdb on loopback, with its data and config.json in the current folder.
const PouchDB = require("pouchdb-node");

const app = require("express-pouchdb")({
  overrideMode: { exclude: ["compression", "routes/fauxton", "routes/http-log", "replicator"] },
});
app.setPouchDB(PouchDB.defaults({ prefix: "./" })).then(() => {
  app.listen(Number(process.argv[2]), "127.0.0.1");
});
