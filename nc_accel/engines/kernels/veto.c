/* `_possible` in rollup_veto.py, whose named tuples say what the plan's fields are. */
#include "call.h"

typedef struct {
    npy_intp axis;
    Indexes of_cells;
} Grouped;

/* NULL if the dimension has no filter. */
static const float *mask_of(Call *call, PyObject *masks, PyObject *dimension, npy_intp bins) {
    PyObject *mask = PyDict_GetItemWithError(masks, dimension);
    if (!mask && PyErr_Occurred()) fail(call, "a dimension is no key");
    return mask ? vector(call, own(call, Py_NewRef(mask)), NPY_FLOAT32, bins) : NULL;
}

/* [members] Whether any of its bins passes. */
static const npy_bool *touched(Call *call, PyObject *masks, PyObject *object, npy_intp *size) {
    PyObject *const *level = items(call, object, 3);
    Indexes members = indexes(call, level[1], ANY);
    const float *mask = mask_of(call, masks, level[0], members.length);
    if (!mask) fail(call, "the plan needs a mask that is missing");
    npy_intp count = *size = natural(call, level[2]);
    npy_bool *flags = scratch(call, count, 1);
    for (npy_intp bin = 0; bin < members.length; bin++)
        if (mask[bin] != 0) flags[index_at(call, members, bin, count)] = true;
    return flags;
}

static void keep_partners(Call *call, PyObject *masks, PyObject *object, npy_bool *passes, npy_intp bins) {
    PyObject *const *pair = items(call, object, 3);
    npy_intp shape[] = {ANY, ANY};
    const npy_bool *rows = touched(call, masks, pair[0], &shape[0]);
    const npy_uint8 *bits = array(call, pair[1], NPY_UINT8, 2, shape);
    Indexes members = indexes(call, pair[2], bins);
    npy_intp bytes = shape[1];
    npy_uint8 *seen = scratch(call, bytes, 1);
    for (npy_intp row = 0; row < shape[0]; row++)
        for (npy_intp at = 0; rows[row] && at < bytes; at++) seen[at] |= bits[row * bytes + at];
    for (npy_intp bin = 0; bin < bins; bin++) {
        npy_intp member = index_at(call, members, bin, 8 * bytes);
        passes[bin] &= seen[member / 8] >> member % 8;
    }
}

/* [groups] */
static const npy_bool *alive(Call *call, PyObject *masks, PyObject *object, npy_intp *size) {
    PyObject *const *axis = items(call, object, 2), *const *partition = items(call, axis[0], 3);
    Indexes groups = indexes(call, partition[1], ANY);
    npy_intp bins = groups.length, count = *size = natural(call, partition[2]);
    const float *mask = mask_of(call, masks, partition[0], bins);
    npy_bool *passes = scratch(call, bins, 1), *flags = scratch(call, count, 1);
    for (npy_intp bin = 0; bin < bins; bin++) passes[bin] = !mask || mask[bin] != 0;
    PyObject *const *pairs = items(call, axis[1], ANY);
    for (npy_intp at = 0; at < PyTuple_GET_SIZE(axis[1]); at++) keep_partners(call, masks, pairs[at], passes, bins);
    for (npy_intp bin = 0; bin < bins; bin++)
        if (passes[bin]) flags[index_at(call, groups, bin, count)] = true;
    return flags;
}

/* Clears each combination of groups for which `keep`, an array with those strides over the same axes, is false. */
static void confine(npy_bool *found, int axes, const npy_intp *shape, const npy_bool *keep, const npy_intp *strides) {
    if (!axes) {
        *found &= *keep;
        return;
    }
    npy_intp step = PyArray_MultiplyList(shape + 1, axes - 1);
    for (npy_intp at = 0; at < shape[0]; at++)
        if (axes == 1) found[at] &= keep[at * strides[0]];
        else confine(found + at * step, axes - 1, shape + 1, keep + at * strides[0], strides + 1);
}

static void unite(npy_uint64 *restrict all, const npy_uint64 *restrict more, npy_intp words) {
    for (npy_intp word = 0; word < words; word++) all[word] |= more[word];
}

/* Clears the bits of the cells that a filter stops. */
static void filter_cells(Call *call, PyObject *masks, PyObject *object, npy_uint64 *passing, npy_intp cells) {
    PyObject *const *filter = items(call, object, 3);
    npy_intp members, words = (cells + 63) / 64;
    const npy_bool *passes = touched(call, masks, filter[0], &members);
    npy_uint64 *own_cells = scratch(call, words, 8);
    if (filter[2] != Py_None) {
        const npy_uint64 *sets = array(call, filter[2], NPY_UINT64, 2, (npy_intp[]){members, words});
        for (npy_intp member = 0; member < members; member++)
            if (passes[member]) unite(own_cells, sets + member * words, words);
    } else {
        Indexes of_cells = indexes(call, filter[1], cells);
        for (npy_intp cell = 0; cell < cells; cell++)
            own_cells[cell / 64] |= (npy_uint64)passes[index_at(call, of_cells, cell, members)] << cell % 64;
    }
    for (npy_intp word = 0; word < words; word++) passing[word] &= own_cells[word];
}

static void scan(Call *call, PyObject *masks, PyObject *object, npy_bool *found, int axes, const npy_intp *shape) {
    PyObject *const *fields = items(call, object, 3);
    PyObject *const *filters = items(call, fields[1], ANY), *const *groupings = items(call, fields[2], ANY);
    npy_intp cells = natural(call, fields[0]), words = cells / 64 + 1, keys = PyTuple_GET_SIZE(fields[2]);
    npy_uint64 *passing = memset(scratch(call, words, 8), 0xff, words * 8);
    passing[words - 1] = ((npy_uint64)1 << cells % 64) - 1;
    for (npy_intp at = 0; at < PyTuple_GET_SIZE(fields[1]); at++)
        filter_cells(call, masks, filters[at], passing, cells);

    Grouped *grouped = scratch(call, keys, sizeof(Grouped));
    npy_intp *strides = scratch(call, axes, sizeof(npy_intp)), combinations = 1;
    for (npy_intp at = 0; at < keys; at++) {
        PyObject *const *grouping = items(call, groupings[at], 2);
        npy_intp axis = natural(call, grouping[0]);
        if (axis >= axes || strides[axis]) fail(call, "a scan's axis is out of range, or repeated");
        grouped[at] = (Grouped){axis, indexes(call, grouping[1], cells)};
        strides[axis] = combinations;
        combinations *= shape[axis];
    }

    npy_bool *seen = scratch(call, combinations, 1);
    for (npy_intp word = 0, unseen = combinations; word < words && unseen; word++) {
        for (npy_uint64 bits = passing[word]; bits; bits &= bits - 1) {
            npy_intp cell = 64 * word + __builtin_ctzll(bits), place = 0;
            for (const Grouped *by = grouped; by < grouped + keys; by++)
                place += strides[by->axis] * index_at(call, by->of_cells, cell, shape[by->axis]);
            unseen -= !seen[place];
            seen[place] = true;
        }
    }
    confine(found, axes, shape, seen, strides);
}

PyObject *possible(Call *call, PyObject *const *arguments) {
    PyObject *const *plan = items(call, arguments[0], 2), *masks = arguments[1];
    PyObject *const *grouped = items(call, plan[0], ANY), *const *scans = items(call, plan[1], ANY);
    if (!PyDict_Check(masks)) fail(call, "the masks must be a dict");
    if (PyTuple_GET_SIZE(plan[0]) > NPY_MAXDIMS) fail(call, "too many dimensions are grouped");
    int axes = (int)PyTuple_GET_SIZE(plan[0]);
    npy_intp shape[NPY_MAXDIMS], strides[NPY_MAXDIMS] = {0};
    const npy_bool *flags[NPY_MAXDIMS];
    for (int axis = 0; axis < axes; axis++) flags[axis] = alive(call, masks, grouped[axis], &shape[axis]);

    PyObject *result = new_array(call, NPY_BOOL, axes, shape);
    npy_bool *found = memset(data_of(result), true, PyArray_NBYTES((PyArrayObject *)result));
    for (int axis = 0; axis < axes; axis++) {
        strides[axis] = 1;
        confine(found, axes, shape, flags[axis], strides);
        strides[axis] = 0;
    }
    for (npy_intp at = 0; at < PyTuple_GET_SIZE(plan[1]); at++) scan(call, masks, scans[at], found, axes, shape);
    return result;
}
