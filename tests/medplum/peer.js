// Medplum's HL7 v2 client and server, and its FHIR validator. Each reads and writes lines of JSON.
//   node peer.js send PORT ENCODING    sends each message on one connection, and prints its acknowledgement
//   node peer.js listen PORT           prints each message; refuses those that hold the text in the file "refuse"
//   node peer.js validate              prints the faults of each resource
const fs = require("node:fs");
const net = require("node:net");
const core = require("@medplum/core");
const { Hl7Client, Hl7Connection } = require("@medplum/hl7");

const [job, port, encoding] = process.argv.slice(2);
const print = (value) => console.log(JSON.stringify(value));
const given = () => fs.readFileSync(0, "utf8").trim().split("\n").map(JSON.parse);
const split = (message) =>
  message.segments.filter((one) => one.name).map((one) => one.fields.map((field) => field.components));

async function send() {
  const client = new Hl7Client({ host: "127.0.0.1", port: Number(port), encoding });
  for (const text of given()) print(split(await client.sendAndWait(core.Hl7Message.parse(text))));
  await client.close();
}

// Its own Hl7Server would listen on every interface.
function listen() {
  const serve = (socket) => {
    const connection = new Hl7Connection(socket);
    connection.addEventListener("message", ({ message }) => {
      const unwanted = fs.existsSync("refuse") && message.toString().includes(fs.readFileSync("refuse", "utf8"));
      if (!unwanted) print(split(message));
      connection.send(message.buildAck({ ackCode: unwanted ? "AE" : "AA" }));
    });
  };
  net.createServer(serve).listen(Number(port), "127.0.0.1");
}

function validate() {
  const { readJson } = require("@medplum/definitions");
  for (const name of ["types", "resources"]) core.indexStructureDefinitionBundle(readJson(`fhir/r4/profiles-${name}.json`));
  for (const resource of given()) {
    try {
      print(core.validateResource(resource));
    } catch (error) {
      print(error.outcome?.issue ?? [String(error)]);
    }
  }
}

({ send, listen, validate })[job]();
