/* Searches a live list: index/live.py. */
#include "engine.h"

bool live_list_load(PyObject *Py_UNUSED(kept), PyObject *description, void *item)
{
    Live *live = item;
    return PyArg_ParseTuple(description, "O!OOO", occupancy_type, &live->occupancy, &live->get4,
                            &live->get6, &live->lookup_packed);
}

static bool read_hit(PyObject *tuple, LiveHit *hit)
{
    char *text;
    Py_ssize_t size;
    if (!PyTuple_GetItem(tuple, 4) || PyBytes_AsStringAndSize(PyTuple_GetItem(tuple, 1), &text, &size) < 0)
        return false;
    PyObject *ttl = PyTuple_GetItem(tuple, 2);
    *hit = (LiveHit){
        (uint32_t)PyLong_AsUnsignedLongMask(PyTuple_GetItem(tuple, 0)),
        {(const uint8_t *)text, (size_t)size},
        ttl == Py_None ? -1 : PyLong_AsLongLong(ttl),
        PyLong_AsLongLong(PyTuple_GetItem(tuple, 3)),
        PyLong_AsLong(PyTuple_GetItem(tuple, 4)),
    };
    return !PyErr_Occurred();
}

/* The trie's longest match for a key, whose reference is consumed. */
static PyObject *trie_get(const Live *live, const Block *block, PyObject *key)
{
    PyObject *found = key ? PyObject_CallFunctionObjArgs(block->size == 4 ? live->get4 : live->get6, key, NULL) : NULL;
    Py_XDECREF(key);
    return found;
}

int live_list_lookup(const Live *live, const Block *address, int64_t now, LiveHit *hit)
{
    if (!occupancy_may_cover(live->occupancy, address))
        return 0;
    PyObject *found = trie_get(live, address, PyBytes_FromStringAndSize((const char *)address->bytes, address->size));
    int result = !found ? -1 : found == Py_None ? 0 : read_hit(found, hit) ? 1 : -1;
    Py_XDECREF(found);
    if (result <= 0 || hit->expires > now)
        return result;
    /* It has just expired, and what it hid may not have. */
    found = PyObject_CallFunction(live->lookup_packed, "y#L", address->bytes, (Py_ssize_t)address->size, (long long)now);
    result = !found ? -1 : (int)PyTuple_Size(found);
    if (result > 0 && !read_hit(PyTuple_GetItem(found, 0), hit))
        result = -1;
    Py_XDECREF(found);
    return result;
}

int live_list_touches(const Live *live, const Block *block)
{
    int step = block->size == 4 ? 8 : 4, depth = block->size == 4 ? 24 : 64;
    Block counted = {.size = block->size, .length = block->length < depth ? block->length / step * step : depth};
    memcpy(counted.bytes, block->bytes, (size_t)(counted.length + 7) / 8);
    if (!counted.length)
        return !occupancy_is_empty(live->occupancy);
    if (occupancy_holds(live->occupancy, &counted))
        return 1;
    if (!occupancy_may_cover(live->occupancy, &counted))
        return 0;
    PyObject *found = trie_get(live, block, Py_BuildValue("(y#i)", counted.bytes, (Py_ssize_t)counted.size, counted.length));
    int result = found ? found != Py_None : -1;
    Py_XDECREF(found);
    return result;
}

void live_list_prefetch(const Live *live, const uint32_t *addresses, int count)
{
    occupancy_prefetch(live->occupancy, addresses, count);
}
