/* Domain names, kept as `flipped` in names.py gives them. */
#include "scan.h"

typedef struct { union { size_t offset; const char *data; } key; uint32_t value; uint8_t size, covers; } Name;

bool add_name(Collector *self, Text key, int covers, uint32_t value)
{
    char *room = vector_add(&self->keys, 1, key.size);
    Name *name = room ? vector_add(&self->names, sizeof *name, 1) : NULL;
    if (name) {
        memcpy(room, key.data, key.size);
        *name = (Name){{self->keys.count - key.size}, value, (uint8_t)key.size, (uint8_t)covers};
    }
    return name;
}

static int compare_keys(const Name *a, const Name *b)
{
    int order = memcmp(a->key.data, b->key.data, a->size < b->size ? a->size : b->size);
    return order ? order : a->size - b->size;
}

/* Keys lie in the order of the file. */
static int compare_names(const void *left, const void *right)
{
    const Name *a = left, *b = right;
    int order = compare_keys(a, b);
    return order ? order : (a->key.data > b->key.data) - (a->key.data < b->key.data);
}

static bool add_number(Vector *numbers, size_t number)
{
    uint32_t *room = vector_add(numbers, sizeof *room, 1);
    if (room)
        *room = (uint32_t)number;
    return room;
}

/* The merged value of those entries that cover `what`, counted from 1; 0 if there is none. */
static bool add_value(Vector *values, PyObject *function, const Name *name, const Name *end, int what)
{
    uint32_t counted = 0;
    for (; name < end; name++) {
        uint32_t value = name->value;
        if (!(name->covers & what))
            continue;
        if (counted && !merge_values(function, counted - 1, &value))
            return false;
        counted = value + 1;
    }
    return add_number(values, counted);
}

PyObject *collector_resolve_names(PyObject *object, PyObject *function)
{
    Collector *self = (Collector *)object;
    Vector names = self->names, keys = self->keys, offsets = {0}, sorted = {0}, exact = {0}, below = {0};
    self->names = self->keys = (Vector){0};
    Name *name = names.items;
    for (size_t i = 0; i < names.count; i++)
        name[i].key.data = (const char *)keys.items + name[i].key.offset;
    if (names.count)
        qsort(name, names.count, sizeof *name, compare_names);
    bool ok = !names.count || add_number(&offsets, 0);
    for (size_t start = 0, end = 1; ok && start < names.count; start = end++) {
        while (end < names.count && !compare_keys(name + start, name + end))
            end++;
        char *room = vector_add(&sorted, 1, name[start].size);
        if (room)
            memcpy(room, name[start].key.data, name[start].size);
        ok = room && add_number(&offsets, sorted.count)
            && add_value(&exact, function, name + start, name + end, ITSELF)
            && add_value(&below, function, name + start, name + end, SUBDOMAINS);
    }
    PyObject *result = ok ? Py_BuildValue("NNNN", bytes_of(&offsets, 4), bytes_of(&sorted, 1),
                                          bytes_of(&exact, 4), bytes_of(&below, 4)) : NULL;
    void *used[] = {names.items, keys.items, offsets.items, sorted.items, exact.items, below.items};
    for (size_t i = 0; i < sizeof used / sizeof *used; i++)
        free(used[i]);
    return result;
}
