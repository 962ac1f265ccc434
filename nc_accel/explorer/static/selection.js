// A selection in words, in the URL and in the API. All three name groups by their keys, which outlive a training.
"use strict";

const NULL_KEY = "\\N";

function range(first, last) {
  const low = Math.min(first, last);
  return Array.from({ length: Math.abs(last - first) + 1 }, (_, i) => low + i);
}

function union(some, others) {
  return [...new Set([...some, ...others])].sort((a, b) => a - b);
}

function toggled(chosen, group) {
  return chosen.includes(group) ? chosen.filter((each) => each !== group) : union(chosen, [group]);
}

/** Ascending numbers of groups as runs of neighbours. Categories, NULL and NaN have none. */
function runsOf(scale, numbers) {
  const runs = [];
  numbers.forEach((number, at) => {
    const group = scale.groups[number];
    if (numbers[at - 1] !== number - 1 || scale.kind === "categories" || group.alone) runs.push([]);
    runs.at(-1).push(group);
  });
  return runs;
}

function describeChoice(view, chosen) {
  if (view.kind === "map") return `${formatNumber(chosen.length)} ${chosen.length > 1 ? "cells" : "cell"}`;
  const texts = runsOf(view.scales[0], chosen).map((run) => {
    const [first, last] = [run[0], run.at(-1)];
    if (first === last) return first.label;
    const [from, to] = [first.label.split(" to ")[0], last.label.split(" to ").at(-1)];
    if (first.aside) return last.aside ? "any value" : `below ${to}`;
    return last.aside ? `${from} and above` : `${from} to ${to}`;
  });
  return texts.slice(0, 3).join(", ") + (texts.length > 3 ? ` and ${texts.length - 3} more` : "");
}

/** The values of a view's URL parameter: `UA`, `6..9`, or for a rectangle of a map `-74..-73.9_40.7`. */
function encodeChoice(view, chosen) {
  const text = ({ key }) => (key === null ? NULL_KEY : key.replace(/^\\/, "\\\\"));
  const runs = (scale, numbers) =>
    runsOf(scale, numbers).map((run) => (run.length > 1 ? `${text(run[0])}..${text(run.at(-1))}` : text(run[0])));
  if (view.kind !== "map") return runs(view.scales[0], chosen);
  return rectanglesOf(view, chosen).flatMap(([xs, ys]) =>
    runs(view.scales[0], xs).flatMap((x) => runs(view.scales[1], ys).map((y) => `${x}_${y}`)),
  );
}

/** The groups that one such value names; none if the model does not have them. */
function decodeChoice(view, value) {
  const run = (scale, text = "") => {
    const ends = (scale.kind === "categories" ? [text] : text.split("..")).map((end) => {
      const key = end === NULL_KEY ? null : end.replace(/^\\\\/, "\\");
      return scale.groups.findIndex((group) => group.key === key);
    });
    return ends.includes(-1) ? [] : range(ends[0], ends.at(-1));
  };
  if (view.kind !== "map") return run(view.scales[0], value);
  const [xs, ys] = view.scales.map((scale, side) => run(scale, value.split("_")[side]));
  return xs.flatMap((x) => ys.map((y) => x * view.scales[1].groups.length + y));
}

/** The groups, one for each scale, that make a view's group. */
function groupsOf(view, number) {
  const [across, up] = view.scales;
  if (!up) return [across.groups[number]];
  return [across.groups[Math.floor(number / up.groups.length)], up.groups[number % up.groups.length]];
}

function selectionForApi(selection) {
  const keysOf = (view, number) => groupsOf(view, number).map((group) => group.key);
  return Object.fromEntries(
    [...selection].map(([view, chosen]) => [
      view.name,
      chosen.map((number) => (view.kind === "map" ? keysOf(view, number) : keysOf(view, number)[0])),
    ]),
  );
}
