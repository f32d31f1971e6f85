/* The module, and the Collector type. ../_scan.pyi documents both. */
#include "scan.h"

bool vector_grow(Vector *vector, size_t item_size, size_t more)
{
    /* Positions in a packed table are 32 bits. */
    bool fits = more < INT32_MAX - vector->count && vector->count + more < SIZE_MAX / 4 / item_size;
    size_t capacity = fits ? (vector->count + more) / 2 * 3 + 64 : 0;
    void *items = fits ? realloc(vector->items, capacity * item_size) : NULL;
    if (!items)
        return PyErr_NoMemory(), false;
    vector->items = items;
    vector->capacity = capacity;
    return true;
}

bool add_network(Collector *self, bool ipv6, Address first, int length, uint32_t value)
{
    if (!ipv6 && length == 32) {
        Pair *host = vector_add(&self->hosts, sizeof *host, 1);
        if (host)
            *host = first.high | value;
        return host;
    }
    Block *block = vector_add(&self->blocks[ipv6], sizeof *block, 1);
    if (block)
        *block = (Block){first, value, (uint32_t)self->blocks[ipv6].count, length};
    return block;
}

static PyObject *collector_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    unsigned code = 0;
    const char *first = "", *watched = "";
    if (!PyArg_ParseTuple(arguments, "|Iss", &code, &first, &watched))
        return NULL;
    Collector *self = (Collector *)PyType_GenericAlloc(type, 0);
    if (self) {
        self->forced_code = code;
        add_words(self->first_words, (Text){first, strlen(first)});
        add_words(self->watched_words, (Text){watched, strlen(watched)});
    }
    return (PyObject *)self;
}

static void collector_dealloc(Collector *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    free(self->hosts.items);
    free(self->blocks[0].items);
    free(self->blocks[1].items);
    free(self->names.items);
    free(self->keys.items);
    free(self->ends.items);
    free(self->runs.items);
    free(self->recent);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *collector_value(PyObject *self, PyObject *arguments)
{
    unsigned code;
    const char *text;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "Iy#", &code, &text, &size))
        return NULL;
    uint32_t value = value_of((Collector *)self, code, (Text){text, (size_t)size});
    return value ? PyLong_FromUnsignedLong(value) : NULL;
}

static PyObject *collector_add(PyObject *self, PyObject *arguments)
{
    const uint8_t *key;
    uint8_t bytes[16] = {0};
    Py_ssize_t size;
    unsigned value;
    if (!PyArg_ParseTuple(arguments, "y#I", &key, &size, &value))
        return NULL;
    if ((size == 6 || size == 18) && key[size - 1] <= 8 * (size - 2)) {
        memcpy(bytes, key + 1, (size_t)size - 2);
        Address first = address_from(bytes);
        if (is_network(first, key[size - 1]))
            return add_network((Collector *)self, size == 18, first, key[size - 1], value)
                ? Py_NewRef(Py_None) : NULL;
    }
    return PyErr_Format(PyExc_ValueError, "not the key of a network");
}

static PyObject *collector_add_name(PyObject *self, PyObject *arguments)
{
    const char *key;
    Py_ssize_t size;
    int covers;
    unsigned value;
    if (!PyArg_ParseTuple(arguments, "y#iI", &key, &size, &covers, &value))
        return NULL;
    if (!size || size > MAX_NAME)
        return PyErr_Format(PyExc_ValueError, "not a domain name");
    return add_name((Collector *)self, (Text){key, (size_t)size}, covers, value) ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef collector_methods[] = {
    {"value", collector_value, METH_VARARGS, NULL},
    {"add", collector_add, METH_VARARGS, NULL},
    {"add_name", collector_add_name, METH_VARARGS, NULL},
    {"scan", collector_scan, METH_VARARGS, NULL},
    {"answers", collector_answers, METH_VARARGS, NULL},
    {"resolve", collector_resolve, METH_VARARGS, NULL},
    {"resolve_names", collector_resolve_names, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot collector_slots[] = {
    {Py_tp_new, collector_new},
    {Py_tp_dealloc, collector_dealloc},
    {Py_tp_methods, collector_methods},
    {0, NULL},
};

static PyType_Spec collector_spec = {
    "dnsbl_server.native._scan.Collector", sizeof(Collector), 0, Py_TPFLAGS_DEFAULT, collector_slots,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "dnsbl_server.native._scan", .m_size = -1};

PyMODINIT_FUNC PyInit__scan(void)
{
    PyObject *module = PyModule_Create(&definition);
    PyObject *type = module ? PyType_FromSpec(&collector_spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Collector", type) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
