/* The extension nc_accel.engines._kernels. See native.py. */
#define IMPORTS_NUMPY
#include "call.h"

/* Each kernel, and its number of arguments. */
#define KERNELS(X) \
    X(sum_groups, 3) X(chart, 5) X(possible, 2) X(split_dimensions, 1) \
    X(share_out, 2) X(describe_filter, 2) X(assess, 7) X(foresee, 4)

#define ENTRY(name, count) \
    static PyObject *run_##name(PyObject *Py_UNUSED(module), PyObject *const *arguments, Py_ssize_t given) { \
        return run(name, count, arguments, given); \
    }
KERNELS(ENTRY)

#define METHOD(name, count) {#name, (PyCFunction)(void (*)(void))run_##name, METH_FASTCALL, NULL},
static PyMethodDef methods[] = {KERNELS(METHOD){NULL, NULL, 0, NULL}};

static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "nc_accel.engines._kernels", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernels(void) {
    import_array();
    return PyModule_Create(&module);
}
