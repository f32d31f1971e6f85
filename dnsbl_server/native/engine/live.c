/* Searches a live list: index/live.py. */
#include "engine.h"

bool live_list_load(PyObject *Py_UNUSED(kept), PyObject *description, void *item)
{
    Live *live = item;
    live->snapshot4 = live->snapshot6 = NULL;
    if (!PyArg_ParseTuple(description, "O!OOO|O!O!", occupancy_type, &live->occupancy, &live->get4, &live->get6,
                          &live->lookup_packed, snapshot_type, &live->snapshot4, snapshot_type, &live->snapshot6))
        return false;
    if (!live->snapshot4
        || (live->snapshot6 && snapshot_holds_family(live->snapshot4, 4) && snapshot_holds_family(live->snapshot6, 16)))
        return true;
    PyErr_SetString(PyExc_ValueError, "a live list has a snapshot for each family, or none");
    return false;
}

static const Snapshot *snapshot_for(const Live *live, const Block *block)
{
    return block->size == 4 ? live->snapshot4 : live->snapshot6;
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

static int trie_lookup(const Live *live, const Block *address, int64_t now, LiveHit *hit)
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

int live_list_lookup(const Live *live, const Block *address, int64_t now, LiveHit *hit)
{
    const Snapshot *snapshot = snapshot_for(live, address);
    int found = trie_lookup(live, address, now, hit);
    LiveHit packed;
    if (found < 0 || !snapshot || !snapshot_lookup(snapshot, address, now, &packed))
        return found;
    if (!found || packed.length >= hit->length)
        *hit = packed;
    return 1;
}

int live_list_touches(const Live *live, const Block *block)
{
    int step = block->size == 4 ? 8 : 4, depth = block->size == 4 ? 24 : 64;
    Block counted = {.size = block->size, .length = block->length < depth ? block->length / step * step : depth};
    memcpy(counted.bytes, block->bytes, (size_t)(counted.length + 7) / 8);
    if (!counted.length)
        return !occupancy_is_empty(live->occupancy)
            || (live->snapshot4 && !(snapshot_is_empty(live->snapshot4) && snapshot_is_empty(live->snapshot6)));
    if ((live->snapshot4 && snapshot_touches(snapshot_for(live, block), &counted)) || occupancy_holds(live->occupancy, &counted))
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
    if (live->snapshot4)
        snapshot_prefetch(live->snapshot4, addresses, count);
}
