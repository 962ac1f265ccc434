// Prints what node-postgres makes of some aggregates. It connects as libpq's variables say.
const { Client } = require("pg");
const Cursor = require("pg-cursor");

const BY_DAY =
  "SELECT date_trunc('day', at) AS day, count(*), sum(fare) FROM trips WHERE city = $1 AND at >= $2 GROUP BY 1 ORDER BY 1";

function print({ fields, rows }) {
  console.log(JSON.stringify([fields.map((field) => [field.name, field.dataTypeID]), rows]));
}

async function main() {
  const client = new Client();
  await client.connect();
  print(await client.query("SELECT city, count(*), max(fare) FROM trips GROUP BY 1 ORDER BY 1"));
  print(await client.query("SELECT note, count(*) FROM trips WHERE city = $1 GROUP BY 1 ORDER BY 1", ["Oslo"]));
  print(await client.query("SELECT count(*) FROM trips WHERE city = ANY($1)", [["Oslo", "N'Djamena"]]));
  print(await client.query(BY_DAY, ["Oslo", new Date(2024, 2, 1)]));
  for (const city of ["Lima", "Zürich", "N'Djamena"]) {
    print(await client.query({ name: "days", text: BY_DAY, values: [city, "2024-03-01"] }));
  }

  await client.query("BEGIN");
  const cursor = client.query(new Cursor(BY_DAY, ["Lima", "2024-02-01"]));
  for (let rows; (rows = await cursor.read(7)).length; ) console.log(JSON.stringify(rows));
  await cursor.close();
  await client.query("COMMIT");
  await client.end();
}

main();
