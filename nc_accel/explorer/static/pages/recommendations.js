// DeepEye's charts of a template's table. The server draws them, and as images they can hold nothing that runs.
"use strict";

function recommendationsPage(template, charts) {
  const figures = charts.map((chart, at) => {
    const source = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(chart.svg)}`;
    const route =
      chart.route === "network" ? `network, bound ${formatPercent(chart.error_bound)}` : ROUTES[chart.route];
    const details = [
      html("summary", null, "Query and SQL"),
      html("pre", null, chart.query),
      html("pre", null, chart.sql),
    ];
    return html(
      "figure",
      { class: "card" },
      html("p", { class: "rank" }, html("b", null, `#${at + 1}`), ` score ${chart.score.toFixed(2)} · from ${route}`),
      html("img", { src: source, alt: chart.title }),
      html("figcaption", null, html("p", null, chart.why), html("details", null, details)),
    );
  });
  return html(
    "div",
    null,
    html("h2", null, `The best charts of the table behind ${template}`),
    html("p", { class: "lead" }, "Chosen from all its columns, and ranked by DeepEye's method."),
    html("div", { class: "gallery" }, figures),
  );
}
