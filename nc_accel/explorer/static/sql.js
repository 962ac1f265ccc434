// A selection as SQL, to be shown and copied; it is never sent. explorer/exact.py writes the same conditions.
"use strict";

function selectionSql(model, selection, aggregate) {
  const views = model.views.filter((view) => selection.has(view));
  const conditions = views.map((view, at) => `\n${at ? "  AND" : "WHERE"} ${viewSql(view, selection.get(view))}`);
  return `SELECT ${aggregate.sql}\nFROM ${model.bundle.table}${conditions.join("")};`;
}

function viewSql(view, chosen) {
  const [across, up] = view.scales;
  if (!up) return scaleSql(across, chosen);
  return anySql(rectanglesOf(view, chosen).map(([xs, ys]) => `${scaleSql(across, xs)} AND ${scaleSql(up, ys)}`));
}

function scaleSql(scale, numbers) {
  const [listed, terms] = [[], []];
  for (const run of runsOf(scale, numbers)) {
    const [first, last] = [run[0], run.at(-1)];
    if (first.literal === undefined) {
      terms.push([first.lower, last.upper].filter(Boolean).join(" AND ") || `${scale.expression} IS NOT NULL`);
    } else if (run.length > 2) terms.push(`${scale.expression} BETWEEN ${first.literal} AND ${last.literal}`);
    else listed.push(...run.map((group) => group.literal));
  }
  if (listed.length) terms.unshift(`${scale.expression} ${listed[1] ? `IN (${listed.join(", ")})` : `= ${listed[0]}`}`);
  return anySql(terms);
}

function anySql(terms) {
  return terms.length === 1 ? terms[0] : `(${terms.join(" OR ")})`;
}
