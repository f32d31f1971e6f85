/* Counts a live list's entries in each block that a query name can spell: IPv4 by the octet to /24,
 * IPv6 by the nibble to /64. That settles most misses, and all partial names, without the trie.
 * Blocks longer than /24 are known by a hash, so those can err, but only towards "occupied". */
#include "engine.h"

typedef struct { uint32_t key, count; } Slot; /* key 0 is a free slot */

struct Occupancy {
    PyObject_HEAD
    Slot *slots;
    size_t capacity, used, entries, wide_entries;
    uint32_t *wide; /* entries wider than the filter's block, by family and top 16 bits */
};

PyObject *occupancy_type;

static inline int filter_length(const Block *block) { return block->size == 4 ? 24 : 32; }
static inline size_t wide_index(const Block *block) { return (block->size == 4 ? 0 : 1 << 16) + get16(block->bytes); }

static uint32_t block_key(const Block *block, int length)
{
    if (length <= 24)
        return (uint32_t)(length + (block->size == 4)) << 24 | get32(block->bytes) >> (32 - length);
    uint64_t hash = get64(block->bytes) >> (64 - length);
    hash = (hash + (uint64_t)length * 0xD6E8FEB86659FD93u) * 0x9E3779B97F4A7C15u;
    return (uint32_t)((hash ^ hash >> 29) * 0xBF58476D1CE4E5B9u >> 33) | 1u << 31;
}

static inline size_t home_of(uint32_t key, size_t capacity)
{
    return (size_t)(key * 0x9E3779B97F4A7C15u >> 32) & (capacity - 1);
}

/* The key's slot, or the free one where it belongs. At least half of the slots are free. */
static Slot *slot_of(Slot *slots, size_t capacity, uint32_t key)
{
    size_t position = home_of(key, capacity);
    while (slots[position].key && slots[position].key != key)
        position = (position + 1) & (capacity - 1);
    return &slots[position];
}

static bool is_counted(const Occupancy *self, const Block *block, int length)
{
    return slot_of(self->slots, self->capacity, block_key(block, length))->count;
}

bool occupancy_is_empty(const Occupancy *self) { return !self->entries; }

bool occupancy_may_cover(const Occupancy *self, const Block *address)
{
    return self->entries
        && (is_counted(self, address, filter_length(address)) || (self->wide_entries && self->wide[wide_index(address)]));
}

void occupancy_prefetch(const Occupancy *self, const uint32_t *addresses, int count)
{
    Block address = {.size = 4, .length = 32};
    for (int i = 0; self->entries && i < count; i++) {
        set32(address.bytes, addresses[i]);
        fetch_soon(&self->slots[home_of(block_key(&address, filter_length(&address)), self->capacity)]);
        if (self->wide_entries)
            fetch_soon(&self->wide[wide_index(&address)]);
    }
}

bool occupancy_holds(const Occupancy *self, const Block *block)
{
    return self->entries && block->length > 0 && block->length <= 64 && is_counted(self, block, block->length);
}

/* Makes room for one more entry's blocks, dropping the slots whose count has gone to zero. */
static bool make_room(Occupancy *self)
{
    if (2 * (self->used + 16) < self->capacity)
        return true;
    size_t used = 0, capacity = 1024;
    for (size_t i = 0; i < self->capacity; i++)
        used += self->slots[i].count > 0;
    while (capacity < 3 * (used + 16))
        capacity *= 2;
    Slot *slots = calloc(capacity, sizeof *slots);
    if (!self->wide)
        self->wide = calloc(2 << 16, sizeof *self->wide);
    if (!slots || !self->wide) {
        free(slots);
        PyErr_NoMemory();
        return false;
    }
    for (size_t i = 0; i < self->capacity; i++)
        if (self->slots[i].count)
            *slot_of(slots, capacity, self->slots[i].key) = self->slots[i];
    free(self->slots);
    self->slots = slots;
    self->capacity = capacity;
    self->used = used;
    return true;
}

bool block_from_key(Bytes key, Block *block)
{
    if (!(key.size == 6 && key.data[0] == 4) && !(key.size == 18 && key.data[0] == 6))
        return false;
    *block = (Block){.size = (int)key.size - 2, .length = key.data[key.size - 1]};
    memcpy(block->bytes, key.data + 1, key.size == 6 ? 4 : 16);
    bool valid = block->length <= 8 * block->size;
    for (int i = block->length / 8; valid && i < block->size; i++)
        valid = !(block->bytes[i] & (i == block->length / 8 ? 0xFF >> block->length % 8 : 0xFF));
    return valid;
}

bool read_store_key(PyObject *key, Block *block)
{
    char *data;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(key, &data, &size) < 0)
        return false;
    if (block_from_key((Bytes){(const uint8_t *)data, (size_t)size}, block))
        return true;
    PyErr_SetString(PyExc_ValueError, "not the key of a network");
    return false;
}

static PyObject *count(Occupancy *self, PyObject *key, int change)
{
    Block block;
    if (!read_store_key(key, &block) || !make_room(self))
        return NULL;
    int step = block.size == 4 ? 8 : 4, depth = block.size == 4 ? 24 : 64;
    for (int length = step; length <= block.length && length <= depth; length += step) {
        uint32_t wanted = block_key(&block, length);
        Slot *slot = slot_of(self->slots, self->capacity, wanted);
        self->used += !slot->key;
        *slot = (Slot){wanted, slot->count + (uint32_t)change};
    }
    if (block.length < filter_length(&block)) {
        size_t span = block.length < 16 ? (size_t)1 << (16 - block.length) : 1;
        for (size_t i = 0; i < span; i++)
            self->wide[wide_index(&block) + i] += (uint32_t)change;
        self->wide_entries += (size_t)change;
    }
    self->entries += (size_t)change;
    return Py_NewRef(Py_None);
}

static PyObject *add(PyObject *self, PyObject *key) { return count((Occupancy *)self, key, 1); }
static PyObject *take_out(PyObject *self, PyObject *key) { return count((Occupancy *)self, key, -1); }

static PyObject *holds(PyObject *self, PyObject *key)
{
    Block block;
    return read_store_key(key, &block) ? PyBool_FromLong(occupancy_holds((Occupancy *)self, &block)) : NULL;
}

static void dealloc(Occupancy *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    free(self->slots);
    free(self->wide);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyMethodDef methods[] = {
    {"add", add, METH_O, NULL}, {"remove", take_out, METH_O, NULL}, {"holds", holds, METH_O, NULL}, {0},
};
static PyType_Slot slots[] = {{Py_tp_methods, methods}, {Py_tp_dealloc, dealloc}, {0}};
PyType_Spec occupancy_spec = {
    "dnsbl_server.native._engine.Occupancy", sizeof(Occupancy), 0, Py_TPFLAGS_DEFAULT, slots,
};
