/* A C simulation that owns its accumulator, and hands it to Python at the end.
 * Y and the noise are both uniform on (0, 1), so between and within are both 1/12. */
#include <varce.h>

enum { DRAWS = 10 };

static double uniform(uint64_t *seed) {
    *seed = *seed * 6364136223846793005u + 1442695040888963407u;
    return (double)(*seed >> 11) / 9007199254740992.0;
}

static int run(varce_accumulator *acc, long scenarios) {
    uint64_t seed = 1;
    int status = VARCE_OK;
    for (long k = 0; k < scenarios && status == VARCE_OK; k++) {
        double y = uniform(&seed), draws[DRAWS];
        for (int j = 0; j < DRAWS; j++) draws[j] = y + uniform(&seed);
        status = varce_add_group(acc, draws, DRAWS);
    }
    return status;
}

static PyObject *simulate(PyObject *module, PyObject *argument) {
    (void)module;
    long scenarios = PyLong_AsLong(argument);
    if (PyErr_Occurred()) return NULL;

    varce_accumulator *acc = NULL;
    int status = varce_create(VARCE_ANOVA, &acc);
    if (status == VARCE_OK) {
        Py_BEGIN_ALLOW_THREADS
        status = run(acc, scenarios);
        Py_END_ALLOW_THREADS
    }
    PyObject *result = status == VARCE_OK
                           ? varce_to_python(acc)
                           : PyErr_Format(PyExc_RuntimeError, "varce gave status %d", status);
    varce_destroy(acc);
    return result;
}

static PyMethodDef methods[] = {
    {"simulate", simulate, METH_O, "simulate(scenarios) -> varce.Accumulator"},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "in_c", NULL, -1, methods, NULL, NULL, NULL, NULL,
};

PyMODINIT_FUNC PyInit_in_c(void) {
    return varce_import() < 0 ? NULL : PyModule_Create(&module);
}
