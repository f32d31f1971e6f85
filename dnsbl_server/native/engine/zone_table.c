/* Reads the tuples that nameserver/fastpath.py makes of a zone table. */
#include "engine.h"

typedef bool Loader(PyObject *kept, PyObject *description, void *item);

/* Hands a new reference over to `kept`, and returns it borrowed. */
PyObject *keep(PyObject *kept, PyObject *object)
{
    int failed = !object || PyList_Append(kept, object) < 0;
    Py_XDECREF(object);
    return failed ? NULL : object;
}

static bool invalid(const char *what)
{
    PyErr_Format(PyExc_ValueError, "invalid %s", what);
    return false;
}

/* An array with an item for each description in a tuple. It lives as long as `kept`. */
static void *load_each(PyObject *kept, PyObject *tuple, size_t item_size, Loader *load, size_t *count)
{
    Py_ssize_t size = PyTuple_Size(tuple);
    if (size < 0)
        return NULL;
    PyObject *memory = keep(kept, PyByteArray_FromStringAndSize(NULL, size * (Py_ssize_t)item_size + 1));
    if (!memory)
        return NULL;
    char *items = PyByteArray_AsString(memory);
    for (Py_ssize_t i = 0; i < size; i++) {
        PyObject *description = PyTuple_GetItem(tuple, i);
        if (!(PyTuple_Check(description) || invalid("description"))
            || !load(kept, description, items + (size_t)i * item_size))
            return NULL;
    }
    *count = (size_t)size;
    return items;
}

bool load_bytes(PyObject *kept, PyObject *object, Bytes *bytes)
{
    Py_buffer buffer;
    PyObject *view = keep(kept, PyMemoryView_FromObject(object)); /* pins the memory */
    if (!view || PyObject_GetBuffer(view, &buffer, PyBUF_SIMPLE) < 0)
        return false;
    *bytes = (Bytes){buffer.buf, (size_t)buffer.len};
    PyBuffer_Release(&buffer);
    return true;
}

bool load_table(PyObject *kept, PyObject *description, void *table)
{
    Bytes arrays[TABLE_ARRAYS];
    if (PyTuple_Size(description) != TABLE_ARRAYS)
        return invalid("table");
    for (int i = 0; i < TABLE_ARRAYS; i++)
        if (!load_bytes(kept, PyTuple_GetItem(description, i), &arrays[i]))
            return false;
    return table_init(table, arrays) || invalid("table");
}

static bool load_tables(PyObject *kept, PyObject *tuple, Tables *tables)
{
    return (tables->items = load_each(kept, tuple, sizeof(Table), load_table, &tables->count));
}

static bool load_source(PyObject *kept, PyObject *description, void *item)
{
    ListGroup *source = item;
    PyObject *packed, *lives;
    Tables tables;
    unsigned int quorum;
    if (!PyArg_ParseTuple(description, "OOII", &packed, &lives, &source->ttl, &quorum)
        || !load_tables(kept, packed, &tables))
        return false;
    source->quorum = quorum;
    source->table = tables.count ? tables.items : NULL;
    return (source->lives = load_each(kept, lives, sizeof(Live), live_list_load, &source->live_count));
}

static bool load_sources(PyObject *kept, PyObject *tuple, ListGroups *sources)
{
    return (sources->items = load_each(kept, tuple, sizeof(ListGroup), load_source, &sources->count));
}

static bool load_key_ring(PyObject *kept, PyObject *description, KeyRing *ring)
{
    PyObject *acls;
    *ring = (KeyRing){0};
    return !PyTuple_Size(description)
        || (PyArg_ParseTuple(description, "O!IOpO!O!", &PyDict_Type, &ring->by_label, &ring->shortest, &acls,
                             &ring->refuses_unknown, &PyDict_Type, &ring->open_names, &PyDict_Type, &ring->rows)
            && load_tables(kept, acls, &ring->keyless_acls));
}

static bool load_zone(PyObject *kept, PyObject *description, void *item)
{
    Zone *zone = item;
    PyObject *origin, *soa, *link, *addresses, *names, *test_entries, *acls;
    PyObject *allowed_tables, *allowed_lives, *allowed_names, *keys;
    Allowlist *allowlist = &zone->allowlist;
    unsigned int apex_size, longest_node, row;
    Tables tests;
    if (!PyArg_ParseTuple(description, "SISIO!IpO!O!OOOOOOISOpIO!", &origin, &apex_size, &soa,
                          &zone->negative_ttl, &PyDict_Type, &zone->nodes, &longest_node,
                          &zone->wildcards, &PyTuple_Type, &zone->glue, &PyTuple_Type,
                          &zone->authority, &addresses, &names, &allowed_tables, &allowed_lives,
                          &allowed_names, &test_entries, &zone->ttl, &link, &acls, &zone->incomplete, &row,
                          &PyTuple_Type, &keys)
        || !load_key_ring(kept, keys, &zone->keys)
        || !load_bytes(kept, origin, &zone->origin) || !load_bytes(kept, soa, &zone->soa)
        || !load_bytes(kept, link, &zone->link) || !load_sources(kept, addresses, &zone->addresses)
        || !load_sources(kept, names, &zone->names) || !load_tables(kept, test_entries, &tests)
        || !load_tables(kept, acls, &zone->acls)
        || !load_tables(kept, allowed_tables, &allowlist->tables) || !load_tables(kept, allowed_names, &allowlist->names)
        || !(allowlist->lives = load_each(kept, allowed_lives, sizeof(Live), live_list_load, &allowlist->live_count)))
        return false;
    zone->test_entries = tests.count ? tests.items : NULL;
    zone->apex_size = apex_size;
    zone->longest_node = longest_node;
    zone->row = row;
    for (size_t i = 0; i < zone->names.count; i++)
        if (!zone->names.items[i].table)
            return invalid("list of names");
    return (apex_size && apex_size <= zone->origin.size && zone->origin.size <= MAX_NAME) || invalid("zone");
}

/* Takes a Zone or its first member, the origin. */
static int by_origin(const void *left, const void *right)
{
    const Bytes *a = left, *b = right;
    return a->size != b->size ? (a->size < b->size ? -1 : 1) : memcmp(a->data, b->data, a->size);
}

bool zone_table_load(ZoneTable *zone_table, PyObject *arguments, size_t counter_rows)
{
    ZoneTable fresh = {.kept = Py_BuildValue("[O]", arguments)};
    PyObject *described, *acls, *exempt;
    Zone *zones = NULL;
    bool loaded = fresh.kept
        && PyArg_ParseTuple(arguments, "OOIOO", &described, &acls, &fresh.rate_limit, &exempt, &fresh.log)
        && load_tables(fresh.kept, acls, &fresh.acls) && load_tables(fresh.kept, exempt, &fresh.exempt)
        && (zones = load_each(fresh.kept, described, sizeof(Zone), load_zone, &fresh.zone_count));
    for (size_t i = 0; loaded && i < fresh.zone_count; i++) {
        fresh.is_origin_size[zones[i].origin.size] = true;
        loaded = zones[i].row < counter_rows || invalid("counter row");
    }
    if (!loaded) {
        Py_XDECREF(fresh.kept);
        return false;
    }
    qsort(zones, fresh.zone_count, sizeof(Zone), by_origin);
    fresh.zones = zones;
    if (fresh.log == Py_None)
        fresh.log = NULL;
    PyObject *old = zone_table->kept;
    *zone_table = fresh;
    Py_XDECREF(old);
    return true;
}

const Zone *zone_table_find(const ZoneTable *zone_table, const Name *name)
{
    for (int label = 0; label < name->labels; label++) {
        Bytes suffix = {name->wire + name->starts[label], (size_t)(name->size - name->starts[label])};
        const Zone *zone = NULL;
        if (zone_table->is_origin_size[suffix.size])
            zone = bsearch(&suffix, zone_table->zones, zone_table->zone_count, sizeof(Zone), by_origin);
        if (zone)
            return zone;
    }
    return NULL;
}
