// The NeuralCubes network, as in engines/neuralcubes/. The page filters each axis by itself, so a group is one box.
"use strict";

const MAX_BATCH = 2 ** 17;
const MAX_LOGARITHM = 20;

class NeuralCubesNetwork {
  constructor({ meta, tensors }, dimensions, measures) {
    Object.assign(this, { meta, dimensions, measures });
    const stack = (name, at = 0) =>
      tensors[`${name}.${at}.weights`]
        ? [
            {
              weights: decodeMatrix(tensors[`${name}.${at}.weights`]),
              biases: decode(tensors[`${name}.${at}.biases`]),
            },
            ...stack(name, at + 1),
          ]
        : [];
    const [first, ...regressor] = stack("regressor");
    Object.assign(this, { regressor, biases: first.biases });
    // A unit is a dimension or a pair, with its branches.
    const units = new Map();
    meta.branches.forEach((axes, b) => {
      const own = axes.map(([d]) => d);
      const encoder = stack(`encoder.${b}`);
      const entry = first.weights.splice(0, encoder.at(-1).biases.length);
      const shares = (own.length === 2 ? decodeMatrix : decode)(tensors[`shares.${b}`]);
      if (!units.has(own.join())) units.set(own.join(), { dimensions: own, branches: [], parts: new Memo(64) });
      units.get(own.join()).branches.push({ axis: axes[0][1], encoder, entry, shares });
    });
    this.units = [...units.values()];
  }

  predict(request) {
    return addRectangles(request, (rectangle) => this.predictRectangle(rectangle));
  }

  predictRectangle(request) {
    const parts = this.units.map((unit) => this.part(unit, request)).sort((a, b) => a.length - b.length);
    if (parts.reduce((size, part) => size * part.length, 1) > MAX_BATCH) {
      throw new Unanswerable("it has too many groups for the network");
    }
    const m = this.measures.findIndex((measure) => measure.name === request.stat.measure);
    const [rows, count, sum] = [0, 1, 2].map(() => new Float64Array(request.size));
    const visit = (at, inputs, share, place) => {
      if (at < parts.length) {
        for (const box of parts[at]) {
          visit(at + 1, addOne(inputs.slice(), 1, box.inputs), share * box.share, place + box.place);
        }
        return;
      }
      const outputs = forward(this.regressor, rectify(inputs));
      let found = this.meta.rows * share * Math.exp(Math.min(outputs[0], MAX_LOGARITHM));
      rows[place] += found;
      if (m < 0) return;
      if (this.measures[m].nullable) found *= (1 + Math.tanh(outputs[1 + 2 * m] / 2)) / 2;
      const [centre, spread] = this.meta.standards[m];
      count[place] += found;
      sum[place] += found * (centre + spread * outputs[2 + 2 * m]);
    };
    visit(0, this.biases, 1, 0);
    return m < 0 ? { rows } : { rows, count, sum };
  }

  /** For each of a unit's boxes, its terms of the regressor's first layer, its share of the rows, and its place. */
  part(unit, request) {
    const sides = unit.dimensions.map((d) => ({ d, mask: request.masks[d], ...groupingOf(request, d) }));
    const key = sides.map(({ mask, grouping, stride }) => [mask?.key, grouping?.key, stride].join(":")).join("/");
    return unit.parts.get(key, () => {
      const [xs, ys] = sides.map(({ d, mask, grouping }) => boxesOf(this.dimensions[d], mask, grouping));
      const zeros = () => new Float64Array(this.biases.length);
      const enter = (inputs, { encoder, entry }, hot) => addRows(forward(encoder, hot), entry, inputs);
      if (!ys) {
        return xs.map(({ sets, group }) => ({
          inputs: unit.branches.reduce((inputs, branch) => enter(inputs, branch, sets[branch.axis]), zeros()),
          share: unit.branches.reduce((share, branch) => share * dot(sets[branch.axis], branch.shares), 1),
          place: group * sides[0].stride,
        }));
      }
      const [branch] = unit.branches;
      return xs.flatMap((x) => {
        const shares = addRows(x.sets[0], branch.shares, new Float64Array(branch.shares[0].length));
        return ys
          .filter((y) => dot(shares, y.sets[0]) !== 0)
          .map((y) => ({
            inputs: enter(zeros(), branch, Float64Array.of(...x.sets[0], ...y.sets[0])),
            share: dot(shares, y.sets[0]),
            place: x.group * sides[0].stride + y.group * sides[1].stride,
          }));
      });
    });
  }
}

/** For each group in which a bin passes, [axes][positions] the many-hots of those bins. */
function boxesOf({ axes, places }, mask, grouping) {
  const boxes = new Map();
  for (let bin = 0; bin < places.length; bin++) {
    if (mask && !mask.bins[bin]) continue;
    const group = grouping ? grouping.ids[bin] : 0;
    if (!boxes.has(group)) boxes.set(group, { group, sets: axes.map((axis) => new Float64Array(axis.size)) });
    const { sets } = boxes.get(group);
    for (let a = 0; a < axes.length; a++) sets[a][axes[a].codes[bin]] = 1;
  }
  // An axis that restricts nothing is left open, as it was in training.
  for (const { sets } of axes.length > 1 ? boxes.values() : []) {
    for (let a = axes.length - 1; a >= 0; a--) {
      const keptOut = (_, bin) => axes.every((axis, b) => sets[b][axis.codes[bin]] === (b === a ? 0 : 1));
      if (sets[a].includes(0) && !places.some(keptOut)) sets[a].fill(1);
    }
  }
  return [...boxes.values()];
}
