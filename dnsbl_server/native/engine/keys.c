/* Access keys: index/keys.py, and the counting of nameserver/counters.py. */
#include "engine.h"

enum { MIN_KEY_LENGTH = 16 };

/* Borrowed; NULL if it is not there, or with an exception set. */
PyObject *item_at(PyObject *dict, const uint8_t *wire, size_t size)
{
    PyObject *key = PyBytes_FromStringAndSize((const char *)wire, (Py_ssize_t)size);
    PyObject *item = key ? PyDict_GetItemWithError(dict, key) : NULL;
    Py_XDECREF(key);
    return item;
}

void cut_suffix(Name *name, size_t size)
{
    name->size -= (int)size;
    while (name->labels && name->starts[name->labels] > name->size)
        name->labels--;
}

static bool read_key(Engine *engine, const Zone *zone, PyObject *tuple, Key *key)
{
    if (!PyTuple_GetItem(tuple, 3) || !read_bytes(PyTuple_GetItem(tuple, 1), &key->action.text))
        return false;
    key->action.code = (uint32_t)PyLong_AsUnsignedLongMask(PyTuple_GetItem(tuple, 0));
    key->rate_limit = (uint32_t)PyLong_AsUnsignedLongMask(PyTuple_GetItem(tuple, 3));
    PyObject *number = PyDict_GetItemWithError(zone->keys.rows, PyTuple_GetItem(tuple, 2));
    size_t row = number ? PyLong_AsSize_t(number) : 0;
    if (row && row < (size_t)engine->counters.len / (COLUMNS * sizeof(uint64_t)))
        key->counts = counter_row(engine, row);
    return key->is_given = !PyErr_Occurred();
}

/* In `NAME.subzone.KEY.zone`, the subzone shows only once the key is out of the way. */
static void enter_subzone(const ZoneTable *zone_table, const Zone **zone, Name *name)
{
    uint8_t wire[MAX_NAME];
    Bytes origin = (*zone)->origin;
    memcpy(wire, name->wire, (size_t)name->size);
    memcpy(wire + name->size, origin.data, origin.size);
    const Zone *inner = zone_table_find(zone_table, &(Name){wire, name->starts, name->size + (int)origin.size, name->labels});
    if (inner && inner->apex_size == (*zone)->apex_size) {
        cut_suffix(name, inner->origin.size - origin.size);
        *zone = inner;
    }
}

static bool judge_keyless(const Zone *zone, const Name *name, Bytes label, const Block *client, Key *key)
{
    const KeyRing *ring = &zone->keys;
    if (ring->refuses_unknown && label.size > MIN_KEY_LENGTH && !item_at(zone->nodes, label.data, label.size))
        key->action.code = ACL_REFUSE;
    if (!PyErr_Occurred() && acl_decide(ring->keyless_acls, client, &key->action)
        && item_at(ring->open_names, name->wire, (size_t)name->size))
        key->action.code = 0;
    return !PyErr_Occurred();
}

bool take_key(Engine *engine, const Zone **zone, Name *name, const Block *client, Key *key)
{
    if (!name->labels)
        return true;
    size_t start = name->starts[name->labels - 1];
    Bytes label = {name->wire + start, (size_t)name->size - start};
    PyObject *tuple = label.size < (*zone)->keys.shortest ? NULL : item_at((*zone)->keys.by_label, label.data, label.size);
    if (!tuple)
        return !PyErr_Occurred() && judge_keyless(*zone, name, label, client, key);
    key->action.quoted = client;
    if (!read_key(engine, *zone, tuple, key))
        return false;
    cut_suffix(name, label.size);
    enter_subzone(&engine->zone_table, zone, name);
    return true;
}

bool is_over_limit(const Key *key, int64_t now)
{
    if (!key->counts)
        return false;
    if (key->counts[C_SECOND] != (uint64_t)now) {
        key->counts[C_SECOND] = (uint64_t)now;
        key->counts[C_IN_SECOND] = 0;
    }
    return ++key->counts[C_IN_SECOND] > key->rate_limit;
}
