// Tensors as the bundle carries them, and the few loops in which nearly all the time goes.
// A matrix is an array of rows, each a Float64Array.
"use strict";

const ARRAY_TYPES = {
  uint8: Uint8Array,
  int8: Int8Array,
  uint16: Uint16Array,
  int16: Int16Array,
  uint32: Uint32Array,
  int32: Int32Array,
  float16: Uint16Array,
  float32: Float32Array,
  float64: Float64Array,
};

/** A tensor's numbers, flat: floats as a Float64Array, and integers in their own type. */
function decode(tensor) {
  const text = atob(tensor.base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stored = new ARRAY_TYPES[tensor.type](bytes.buffer);
  if (tensor.type !== "float16") return tensor.type === "float32" ? Float64Array.from(stored) : stored;
  const numbers = new Float64Array(stored.length);
  for (let i = 0; i < stored.length; i++) numbers[i] = HALF_FLOATS[stored[i]];
  return numbers;
}

const HALF_FLOATS = Float64Array.from({ length: 2 ** 16 }, (_, bits) => {
  const [exponent, fraction] = [(bits >> 10) & 31, (bits & 1023) / 1024];
  const finite = exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  return (bits >> 15 ? -1 : 1) * (exponent === 31 ? (fraction ? NaN : Infinity) : finite);
});

function decodeMatrix(tensor) {
  const [numbers, width] = [decode(tensor), tensor.shape[1]];
  return Array.from({ length: tensor.shape[0] }, (_, i) =>
    Float64Array.from(numbers.subarray(i * width, (i + 1) * width)),
  );
}

function sum(values) {
  let total = 0;
  for (let i = 0; i < values.length; i++) total += values[i];
  return total;
}

/** The greatest value, or `least` if that is greater. */
function greatest(values, least = -Infinity) {
  for (let i = 0; i < values.length; i++) least = Math.max(least, values[i]);
  return least;
}

function largest(values) {
  return greatest(values.map(Math.abs), 0);
}

/** A Float64Array of `make(0)`, `make(1)` and so on. */
function tabulate(length, make) {
  const values = new Float64Array(length);
  for (let i = 0; i < length; i++) values[i] = make(i);
  return values;
}

function dot(a, b) {
  // Four sums, so that no addition waits for the one before.
  let s0 = 0,
    s1 = 0,
    s2 = 0,
    s3 = 0,
    i = 0;
  for (const end = a.length - 3; i < end; i += 4) {
    s0 += a[i] * b[i];
    s1 += a[i + 1] * b[i + 1];
    s2 += a[i + 2] * b[i + 2];
    s3 += a[i + 3] * b[i + 3];
  }
  for (; i < a.length; i++) s0 += a[i] * b[i];
  return s0 + s1 + s2 + s3;
}

/** [rows] Each row times the vector. Four at a time, so that the vector is read less often. */
function dots(rows, vector) {
  const out = new Float64Array(rows.length);
  let at = 0;
  for (; at + 3 < rows.length; at += 4) {
    const a = rows[at],
      b = rows[at + 1],
      c = rows[at + 2],
      d = rows[at + 3];
    let sa = 0,
      sb = 0,
      sc = 0,
      sd = 0;
    for (let i = 0; i < vector.length; i++) {
      const x = vector[i];
      sa += a[i] * x;
      sb += b[i] * x;
      sc += c[i] * x;
      sd += d[i] * x;
    }
    out.set([sa, sb, sc, sd], at);
  }
  for (; at < rows.length; at++) out[at] = dot(rows[at], vector);
  return out;
}

/** The sum of the elementwise product of three. */
function tripleDot(a, b, c) {
  let even = 0,
    odd = 0,
    i = 0;
  for (const end = a.length - 1; i < end; i += 2) {
    even += a[i] * b[i] * c[i];
    odd += a[i + 1] * b[i + 1] * c[i + 1];
  }
  return even + odd + (i < a.length ? a[i] * b[i] * c[i] : 0);
}

/** Writes the elementwise product into `out`. */
function multiply(a, b, out) {
  for (let i = 0; i < out.length; i++) out[i] = a[i] * b[i];
  return out;
}

function addProduct(a, b, out) {
  for (let i = 0; i < out.length; i++) out[i] += a[i] * b[i];
  return out;
}

/** Adds `weights[i] * rows[i]`, for every i, to `out`. Rows without weight cost nothing. */
function addRows(weights, rows, out) {
  const used = [];
  for (let i = 0; i < rows.length; i++) if (weights[i] !== 0) used.push(i);
  let at = 0;
  for (; at + 3 < used.length; at += 4) {
    const i = used[at],
      j = used[at + 1],
      k = used[at + 2],
      l = used[at + 3];
    addFour(out, weights[i], rows[i], weights[j], rows[j], weights[k], rows[k], weights[l], rows[l]);
  }
  for (; at < used.length; at++) addOne(out, weights[used[at]], rows[used[at]]);
  return out;
}

function addFour(out, u, a, v, b, w, c, x, d) {
  for (let i = 0; i < out.length; i++) out[i] += u * a[i] + v * b[i] + (w * c[i] + x * d[i]);
}

function addOne(out, weight, row) {
  for (let i = 0; i < out.length; i++) out[i] += weight * row[i];
  return out;
}

/** Affine layers, each with `weights` [inputs][outputs] and `biases`, with ReLU between them. */
function forward(layers, inputs) {
  return layers.reduce(
    (values, { weights, biases }, i) => addRows(i ? rectify(values) : values, weights, biases.slice()),
    inputs,
  );
}

/** ReLU, in place. */
function rectify(values) {
  for (let i = 0; i < values.length; i++) if (values[i] < 0) values[i] = 0;
  return values;
}

/** Remembers the last few results. While one view is brushed, what the others select stays the same. */
class Memo {
  constructor(size) {
    this.size = size;
    this.results = new Map();
  }

  get(key, make) {
    const result = this.results.has(key) ? this.results.get(key) : make();
    this.results.delete(key);
    this.results.set(key, result);
    if (this.results.size > this.size) this.results.delete(this.results.keys().next().value);
    return result;
  }
}

/** A network cannot answer this request. The message is a clause that says why. */
class Unanswerable extends Error {}
