// node replicate.js URL CERTIFICATE FOLDER: a stock PouchDB that takes one JSON command a line, and answers each.
const fs = require("fs");
const https = require("https");
const readline = require("readline");
const PouchDB = require("pouchdb-node");

const [url, certificate, folder] = process.argv.slice(2);
const agent = new https.Agent({ ca: fs.readFileSync(certificate), servername: "edgenode" });
const remote = new PouchDB(url, { fetch: (address, options) => PouchDB.fetch(address, { ...options, agent }) });
const open = {};

const commands = {
  pull: (db, options) => db.replicate.from(remote, options),
  push: (db, options) => db.replicate.to(remote, options),
  follow: (db) => void db.replicate.from(remote, { live: true }),
  write: (db, documents) => db.bulkDocs(documents),
  read: async (db) => (await db.allDocs({ include_docs: true })).rows.map((row) => row.doc),
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, name, argument] = JSON.parse(line);
    open[name] ??= new PouchDB(`${folder}/${name}`);
    const answer = await Promise.resolve(commands[command](open[name], argument)).catch((error) => ({
      failed: error.status,
    }));
    console.log(JSON.stringify(answer ?? null));
  }
  process.exit();
})();
