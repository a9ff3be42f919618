/* An empty module, so that the library is built, named and found as any extension is. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_library"};

PyMODINIT_FUNC PyInit__library(void) { return PyModuleDef_Init(&definition); }
