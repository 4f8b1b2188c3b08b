/* Calls every function of varce.h, as C and as C++. Returns 0, or the line that failed. */
#include <varce.h>

#define EXPECT(condition) if (!(condition)) return __LINE__

#ifdef __cplusplus
extern "C"
#endif
int use_every_function(double *out) {
    const double values[] = {1, 2, 4};
    const int64_t sizes[] = {1, 2};
    varce_accumulator *acc = NULL, *other = NULL;
    EXPECT(varce_create(VARCE_ANOVA, &acc) == VARCE_NOT_IMPORTED);
    EXPECT(varce_import() == 0);
    EXPECT(varce_create(VARCE_ANOVA, &acc) == VARCE_OK);
    EXPECT(varce_create(VARCE_ANOVA, &other) == VARCE_OK);
    EXPECT(varce_add_group(acc, values, 3) == VARCE_OK);
    EXPECT(varce_add_groups(other, values, sizes, 2) == VARCE_OK);
    EXPECT(varce_add_summary(other, 2, 8, 2) == VARCE_OK);
    EXPECT(varce_merge(acc, other) == VARCE_OK);
    PyObject *copy = varce_to_python(acc);
    varce_destroy(acc);
    varce_destroy(other);
    EXPECT(copy != NULL);
    EXPECT(varce_result(varce_from_python(copy), out, out + 1, out + 2) == VARCE_OK);
    Py_DECREF(copy);
    return 0;
}
