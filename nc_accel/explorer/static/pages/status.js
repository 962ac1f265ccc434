// Each template's age, size and error, and what the proxies did with its queries.
"use strict";

const ROUTES = { rollup: "rollup", network: "network", postgres: "Postgres" };
const MOST_REFUSALS = 5;
const REFUSALS = {
  exact: "an exact answer was asked for",
  not_aggregate: "not an aggregate",
  syntax: "SQL that the planner does not take",
  function: "a function that is not known to be safe",
  relation: "a join or subquery outside the template",
  column: "a column outside the template",
  aggregate: "an aggregate that the model does not hold",
  split: "a filter or grouping that splits a bin",
  time_zone: "another time zone",
  engine: "no engine could answer",
  error_bound: "the bound was above max_error",
  limit: "too large an answer",
  access: "privileges or row security",
  shadowed: "the name meant another relation",
  stale: "the model was stale",
  transaction: "the transaction's own snapshot or writes",
  session: "the session's settings",
  rejected: "Postgres rejected the statement or its rewrite",
  internal: "a fault in nc_accel",
};

function statusPage(templates) {
  if (!templates.length) return noTemplates();
  return html("div", { class: "statuses" }, templates.map(statusCard));
}

function statusCard(template) {
  const address = `#${new URLSearchParams({ template: template.name })}`;
  const name = template.version ? html("a", { href: address }, template.name) : template.name;
  const badge = html(
    "span",
    { class: `badge ${template.freshness === "fresh" ? "good" : "warn"}` },
    template.freshness,
  );
  const column = (title, content) => html("div", null, html("h3", null, title), content);
  const untrained = html("p", { class: "lead" }, `Run nc-accel train ${template.name}.`);
  return html(
    "section",
    { class: "card status" },
    html("div", { class: "head" }, html("h2", null, name), html("span", { class: "lead" }, template.table), badge),
    template.reason && html("p", { class: "notice" }, sentence(template.reason)),
    html(
      "div",
      { class: "columns" },
      column("Model", template.version ? modelFacts(template) : untrained),
      template.version && column("The network's error on unseen queries", errorFacts(template)),
      column("Routes", routeFacts(template.routes)),
      column("Commonest refusals", refusalFacts(template.refusals)),
    ),
  );
}

function facts(pairs) {
  return html(
    "dl",
    null,
    pairs.flatMap(([name, value]) => [html("dt", null, name), html("dd", null, value)]),
  );
}

function modelFacts(template) {
  return facts([
    ["Version", `${template.version} (${template.model})`],
    ["Trained", html("time", { datetime: template.trained_at }, formatAge(template.trained_at))],
    ["Rows", formatNumber(template.rows)],
    ["Network", formatBytes(template.network_bytes)],
    ["Rollups", formatBytes(template.rollup_bytes)],
  ]);
}

function errorFacts({ rae, coverage, within_2_percent: within }) {
  const errors = Object.entries(rae ?? {}).filter(([name]) => name === "count(*)" || name.startsWith("avg("));
  const shares = errors.map(([name, error]) => [`RAE of ${name}`, error]);
  shares.push(["Answers within 2%", within], ["Answers within their bound", coverage]);
  return facts(shares.map(([name, share]) => [name, share === null ? "–" : formatPercent(share)]));
}

function routeFacts(routes) {
  const total = sum(Object.values(routes));
  if (!total) return html("p", { class: "lead" }, "No proxy has counted a query yet.");
  const bar = html("div", { class: "shares", "aria-hidden": "true" });
  for (const route in ROUTES) bar.appendChild(html("span", { class: route })).style.flexGrow = routes[route] / total;
  const rows = Object.entries(ROUTES).map(([route, title]) => [
    html("span", { class: `key ${route}` }, title),
    `${formatPercent(routes[route] / total)} (${formatNumber(routes[route])})`,
  ]);
  return [bar, facts(rows)];
}

function refusalFacts(refusals) {
  if (!refusals.length) return html("p", { class: "lead" }, "None.");
  return facts(
    refusals
      .slice(0, MOST_REFUSALS)
      .map(({ refusal, statements }) => [
        [html("code", null, refusal), " ", REFUSALS[refusal] ?? ""],
        formatNumber(statements),
      ]),
  );
}
