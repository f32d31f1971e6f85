/* The module, and the Engine type. ../_engine.pyi documents both. */
#include "engine.h"
#include "xdp.h"

/* `answer_stream` stops here, so that one connection cannot hold up the others. */
enum { STREAM_BYTES = 16384 };

static PyObject *engine_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    Engine *self = (Engine *)PyType_GenericAlloc(type, 0);
    if (!self || !PyArg_ParseTuple(arguments, "w*", &self->counters))
        goto failed;
    if ((size_t)self->counters.len < COLUMNS * sizeof(uint64_t) || (uintptr_t)self->counters.buf % 8) {
        PyErr_SetString(PyExc_ValueError, "the counters need at least one aligned row");
        goto failed;
    }
    if ((self->rates = calloc(RATE_BUCKETS, sizeof(RateBucket))))
        return (PyObject *)self;
    PyErr_NoMemory();
failed:
    Py_XDECREF((PyObject *)self);
    return NULL;
}

static void engine_dealloc(Engine *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    PyBuffer_Release(&self->counters);
    Py_XDECREF(self->zone_table.kept);
    free(self->rates);
    free(self->batch);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *engine_load(PyObject *self, PyObject *arguments)
{
    Engine *engine = (Engine *)self;
    size_t rows = (size_t)engine->counters.len / (COLUMNS * sizeof(uint64_t));
    return zone_table_load(&engine->zone_table, arguments, rows) ? Py_NewRef(Py_None) : NULL;
}

static int read_client(PyObject *packed, void *result)
{
    Block *client = result;
    Py_ssize_t size = PyBytes_Size(packed);
    if (size != 4 && size != 16) {
        PyErr_SetString(PyExc_ValueError, "a client is a packed address");
        return 0;
    }
    *client = (Block){.size = (int)size, .length = 8 * (int)size};
    memcpy(client->bytes, PyBytes_AsString(packed), (size_t)size);
    return 1;
}

static PyObject *engine_answer(PyObject *self, PyObject *arguments)
{
    const uint8_t *packet;
    uint8_t out[MAX_TCP_BYTES];
    Py_ssize_t packet_size;
    Block client;
    long long now;
    int tcp;
    if (!PyArg_ParseTuple(arguments, "y#O&Lp", &packet, &packet_size, read_client, &client, &now, &tcp))
        return NULL;
    ptrdiff_t size = respond((Engine *)self, (Bytes){packet, (size_t)packet_size}, &client, now, tcp, out);
    if (size < 0)
        return size == FAILED ? NULL : Py_NewRef(Py_None);
    return PyBytes_FromStringAndSize((char *)out, size);
}

static PyObject *engine_answer_stream(PyObject *self, PyObject *arguments)
{
    uint8_t out[STREAM_BYTES + 2 + MAX_TCP_BYTES];
    Py_buffer data;
    Block client;
    if (!PyArg_ParseTuple(arguments, "y*O&", &data, read_client, &client))
        return NULL;
    const uint8_t *in = data.buf;
    Py_ssize_t taken = 0, written = 0;
    ptrdiff_t size = 0;
    int64_t now = current_second();
    while (written < STREAM_BYTES && data.len - taken >= 2 && data.len - taken - 2 >= get16(in + taken)) {
        Bytes packet = {in + taken + 2, get16(in + taken)};
        if ((size = respond((Engine *)self, packet, &client, now, true, out + written + 2)) < 0)
            break;
        taken += 2 + (Py_ssize_t)packet.size;
        set16(out + written, (size_t)size);
        written += size ? 2 + size : 0;
    }
    PyBuffer_Release(&data);
    return size == FAILED ? NULL : Py_BuildValue("(ny#)", taken, out, written);
}

static PyMethodDef engine_methods[] = {
    {"load", engine_load, METH_VARARGS, NULL},
    {"answer", engine_answer, METH_VARARGS, NULL},
    {"answer_stream", engine_answer_stream, METH_VARARGS, NULL},
    {"serve", engine_serve, METH_VARARGS, NULL},
    {0},
};
static PyType_Slot engine_slots[] = {
    {Py_tp_new, engine_new}, {Py_tp_dealloc, engine_dealloc}, {Py_tp_methods, engine_methods}, {0},
};
static PyType_Spec engine_spec = {
    "dnsbl_server.native._engine.Engine", sizeof(Engine), 0, Py_TPFLAGS_DEFAULT, engine_slots,
};
static PyMethodDef functions[] = {{"send", udp_send, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_engine", .m_size = -1, .m_methods = functions};

__attribute__((visibility("default"))) PyObject *PyInit__engine(void)
{
    PyObject *module = PyModule_Create(&definition);
    PyObject *engine_type = module ? PyType_FromSpec(&engine_spec) : NULL;
    occupancy_type = engine_type ? PyType_FromSpec(&occupancy_spec) : NULL;
    snapshot_type = occupancy_type ? PyType_FromSpec(&snapshot_spec) : NULL;
    if (!snapshot_type || PyModule_AddObjectRef(module, "Engine", engine_type) < 0
        || PyModule_AddObjectRef(module, "Occupancy", occupancy_type) < 0
        || PyModule_AddObjectRef(module, "Snapshot", snapshot_type) < 0 || !xdp_add_to(module, engine_type))
        Py_CLEAR(module);
    Py_XDECREF(engine_type);
    return module;
}
