/* `_describe_filter` and `_assess` in difficulty.py, and `Calibration._foresee` in calibration.py. */
#include "call.h"

typedef struct {
    double least, middle, most;
} Order;

PyObject *describe_filter(Call *call, PyObject *const *arguments) {
    npy_intp bins = ANY, passing = 0, edges = 0;
    const float *shares = array(call, arguments[0], NPY_FLOAT32, 1, &bins);
    const float *mask = vector(call, arguments[1], NPY_FLOAT32, bins);
    double share = 0;
    for (npy_intp bin = 0; bin < bins; bin++) {
        passing += mask[bin] != 0;
        edges += bin && (mask[bin] != 0) != (mask[bin - 1] != 0);
        share += mask[bin] * shares[bin];
    }
    if (passing == bins) return Py_None;
    return own(call, Py_BuildValue("dddd", 1.0, log(share + 1e-6), log((passing + 1.0) / bins), log1p(edges)));
}

/* Of the values where `kept` is not 0. There are `count` of them, and at least one. */
static Order order_statistics(Call *call, const double *values, const double *kept, npy_intp count) {
    PyObject *copy = new_array(call, NPY_FLOAT64, 1, &count);
    double *sorted = data_of(copy);
    for (npy_intp group = 0, at = 0; at < count; group++)
        if (kept[group] != 0) sorted[at++] = values[group];
    if (PyArray_Sort((PyArrayObject *)copy, 0, NPY_QUICKSORT) < 0) fail(call, "the values could not be sorted");
    return (Order){sorted[0], sorted[count / 2], sorted[count - 1]};
}

PyObject *assess(Call *call, PyObject *const *arguments) {
    npy_intp groups = ANY;
    const double *counts = array(call, arguments[0], NPY_FLOAT64, 1, &groups);
    const double *shown_counts = vector(call, arguments[1], NPY_FLOAT64, groups);
    const npy_bool *possible = arguments[2] == Py_None ? NULL : vector(call, arguments[2], NPY_BOOL, groups);
    const double *shown = vector(call, arguments[3], NPY_FLOAT64, groups);
    const double *means = arguments[4] == Py_None ? NULL : vector(call, arguments[4], NPY_FLOAT64, groups);
    double spread = real(call, arguments[5]);
    bool is_sum = natural(call, arguments[6]);

    PyObject *noises = new_array(call, NPY_FLOAT64, 1, &groups);
    double *noise = data_of(noises), total = 0, hidden = 0, tallest = 0;
    npy_intp kept = 0, candidates = 0;
    for (npy_intp group = 0; group < groups; group++) {
        double count = counts[group];
        if (!means) noise[group] = sqrt(count + 1);
        else if (is_sum) noise[group] = sqrt(count + 1) * hypot(means[group], spread);
        else noise[group] = spread / sqrt(count + 0.5) + fabs(means[group]) * exp(-0.25 * fmin(count, 200));
        if (possible && !possible[group]) noise[group] *= 0;
        else candidates++;
        if (shown_counts[group] != 0) kept++;
        else hidden += count;
        total += count;
        if (fabs(shown[group]) > tallest || isnan(shown[group])) tallest = fabs(shown[group]);
    }

    Order rows = {0.25, 0.25, 0.25}, noisy = {spread, spread, spread};
    if (!kept) {
        tallest = spread;
    } else {
        rows = order_statistics(call, counts, shown_counts, kept);
        noisy = means ? order_statistics(call, noise, shown_counts, kept)
                      : (Order){0, sqrt(rows.middle + 1), sqrt(rows.most + 1)};
        if (means && tallest < 1e-3 * noisy.most) tallest = 1e-3 * noisy.most;
        if (kept >= candidates) hidden = 0;
    }
    PyObject *features = own(
        call, Py_BuildValue("[ddddddddddddd]", log(noisy.most / tallest), log(noisy.most / noisy.middle),
                            log(tallest / spread), log(rows.least), log(rows.middle), log(rows.most), log(total + 0.01),
                            log(kept + 1), log(candidates - kept + 1), log(hidden + 1e-3), (double)(candidates > kept),
                            (double)(means && !is_sum), (double)is_sum));
    return own(call, PyTuple_Pack(2, features, noises));
}

static void apply_layer(const float *inputs, const npy_intp *shape, const float *restrict weights, float *restrict outputs) {
    for (npy_intp input = 0, width = shape[1]; input < shape[0]; input++, weights += width)
        for (npy_intp at = 0; inputs[input] != 0 && at < width; at++) outputs[at] += inputs[input] * weights[at];
}

PyObject *foresee(Call *call, PyObject *const *arguments) {
    PyObject *const *layers = items(call, arguments[0], ANY), *given = own(call, PySequence_Tuple(arguments[3]));
    npy_intp depth = PyTuple_GET_SIZE(arguments[0]), width = PyTuple_GET_SIZE(given);
    const float *low = vector(call, arguments[1], NPY_FLOAT32, width);
    const float *high = vector(call, arguments[2], NPY_FLOAT32, width);
    float *values = scratch(call, width, sizeof(float));
    for (npy_intp at = 0; at < width; at++) {
        values[at] = (float)real(call, PyTuple_GET_ITEM(given, at));
        if (!(values[at] >= low[at] && values[at] <= high[at])) return Py_None;
    }
    for (npy_intp level = 0; level < depth; level++) {
        PyObject *const *layer = items(call, layers[level], 2);
        npy_intp shape[] = {width, ANY};
        const float *weights = array(call, layer[0], NPY_FLOAT32, 2, shape);
        width = shape[1];
        float *outputs = scratch(call, width, sizeof(float));
        memcpy(outputs, vector(call, layer[1], NPY_FLOAT32, width), width * sizeof(float));
        apply_layer(values, shape, weights, outputs);
        for (npy_intp at = 0; level < depth - 1 && at < width; at++) outputs[at] = outputs[at] < 0 ? 0 : outputs[at];
        values = outputs;
    }
    if (width != 2) fail(call, "the last layer must have two outputs");
    return own(call, Py_BuildValue("[dd]", (double)values[0], (double)values[1]));
}
