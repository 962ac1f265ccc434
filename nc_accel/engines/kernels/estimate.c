/* `split_dimensions` in splits.py, and `_share_out` in estimate.py. */
#include "call.h"

static bool is_split(const float *mask, npy_intp bins) {
    int split = 0;
    for (npy_intp bin = 0; bin < bins; bin++) split |= (mask[bin] != 0) & (mask[bin] != 1);
    return split;
}

PyObject *split_dimensions(Call *call, PyObject *const *arguments) {
    if (!PyDict_Check(arguments[0])) fail(call, "the masks must be a dict");
    PyObject *found = own(call, PyList_New(0)), *dimension, *given;
    for (Py_ssize_t at = 0; PyDict_Next(arguments[0], &at, &dimension, &given);) {
        npy_intp bins = ANY;
        own(call, Py_NewRef(dimension));
        const float *mask = array(call, own(call, Py_NewRef(given)), NPY_FLOAT32, 1, &bins);
        if (is_split(mask, bins) && PyList_Append(found, dimension) < 0) fail(call, "a list could not grow");
    }
    return found;
}

PyObject *share_out(Call *call, PyObject *const *arguments) {
    npy_intp groups = ANY;
    const double *predicted = array(call, arguments[0], NPY_FLOAT64, 1, &groups);
    const npy_bool *possible = arguments[1] == Py_None ? NULL : vector(call, arguments[1], NPY_BOOL, groups);
    PyObject *result = new_array(call, NPY_FLOAT64, 1, &groups);
    double *rows = data_of(result), total = 0, kept = 0;
    bool vetoed = false;
    for (npy_intp group = 0; group < groups; group++) {
        total += rows[group] = predicted[group] < 0 ? 0 : predicted[group];
        if (possible && !possible[group]) rows[group] *= 0, vetoed = true;
        kept += rows[group];
    }
    for (npy_intp group = 0; vetoed && group < groups; group++) rows[group] *= total / fmax(kept, 1e-30);
    return result;
}
