/* Searches one family's listings in the arrays that index/snapshot.py describes. */
#include "engine.h"

enum { BUCKETS = 1 << 16 };
enum { KEYS, EXPIRIES, ANSWER_OFFSETS, ANSWERS, ARRAYS };
static const uint32_t NONE = UINT32_MAX;
typedef struct { int64_t ttl; uint32_t code, text_size; } AnswerHead;

struct Snapshot {
    PyObject_HEAD
    Py_buffer arrays[ARRAYS];
    int address_size;
    uint32_t count, remaining;
    uint32_t *buckets; /* where the keys with each top 16 bits start */
    uint32_t *parents; /* the narrowest other entry around each; NULL if none lies in another */
    uint8_t *dropped;  /* a bit for each */
};

PyObject *snapshot_type;

/* The address and the prefix length, without the family that a key starts with. */
static inline const uint8_t *entry_at(const Snapshot *self, uint32_t position)
{
    return (const uint8_t *)self->arrays[KEYS].buf + (size_t)position * (size_t)(self->address_size + 2) + 1;
}

static inline int length_at(const Snapshot *self, uint32_t position) { return entry_at(self, position)[self->address_size]; }
static inline bool is_dropped(const Snapshot *self, uint32_t position) { return self->dropped[position / 8] >> position % 8 & 1; }
static inline uint32_t parent_of(const Snapshot *self, uint32_t position) { return self->parents ? self->parents[position] : NONE; }

static inline bool share_prefix(const uint8_t *a, const uint8_t *b, int size, int length)
{
    if (size == 4)
        return !((uint64_t)(get32(a) ^ get32(b)) >> (32 - length));
    uint64_t high = get64(a) ^ get64(b), low = get64(a + 8) ^ get64(b + 8);
    return !length || (length <= 64 ? !(high >> (64 - length)) : !high && !(low >> (128 - length)));
}

static inline bool covers(const Snapshot *self, uint32_t position, const Block *block)
{
    int length = length_at(self, position);
    return length <= block->length && share_prefix(entry_at(self, position), block->bytes, block->size, length);
}

static inline bool sorts_after(const uint8_t *entry, const Block *block)
{
    if (block->size == 4)
        return ((uint64_t)get32(entry) << 8 | entry[4]) > ((uint64_t)get32(block->bytes) << 8 | (uint64_t)block->length);
    if (get64(entry) != get64(block->bytes))
        return get64(entry) > get64(block->bytes);
    if (get64(entry + 8) != get64(block->bytes + 8))
        return get64(entry + 8) > get64(block->bytes + 8);
    return entry[16] > block->length;
}

/* How many entries sort at or before the block. */
static uint32_t count_through(const Snapshot *self, const Block *block)
{
    uint32_t low = self->buckets[get16(block->bytes)], left = self->buckets[get16(block->bytes) + 1] - low;
    if (block->size == 16) { /* the buckets would hardly divide them, and so it goes as search_together does */
        low = 0;
        left = self->count;
    }
    for (; left; left /= 2)
        low += (left + 1) / 2 * !sorts_after(entry_at(self, low + (left - 1) / 2), block);
    return low;
}

static int64_t expiry_at(const Snapshot *self, uint32_t position)
{
    int64_t expires;
    memcpy(&expires, (const uint8_t *)self->arrays[EXPIRIES].buf + 8 * (size_t)position, 8);
    return expires;
}

static bool read_answer(const Snapshot *self, uint32_t position, LiveHit *hit)
{
    const uint8_t *answers = self->arrays[ANSWERS].buf;
    size_t size = (size_t)self->arrays[ANSWERS].len;
    uint32_t offset;
    AnswerHead head;
    memcpy(&offset, (const uint8_t *)self->arrays[ANSWER_OFFSETS].buf + 4 * (size_t)position, 4);
    if (offset > size || size - offset < sizeof head)
        return false;
    memcpy(&head, answers + offset, sizeof head);
    *hit = (LiveHit){head.code, {answers + offset + sizeof head, head.text_size}, head.ttl,
                     expiry_at(self, position), length_at(self, position)};
    return head.text_size <= size - offset - sizeof head;
}

/* Whatever covers the block is the last entry that sorts at or before it, or lies around that. */
static uint32_t narrowest_around(const Snapshot *self, uint32_t position, const Block *block, int64_t now)
{
    while (position != NONE
           && !(covers(self, position, block) && !is_dropped(self, position) && expiry_at(self, position) > now))
        position = parent_of(self, position);
    return position;
}

bool snapshot_lookup(const Snapshot *self, const Block *block, int64_t now, LiveHit *hit)
{
    uint32_t position = narrowest_around(self, count_through(self, block) - 1, block, now);
    return position != NONE && read_answer(self, position, hit);
}

bool snapshot_is_empty(const Snapshot *self) { return !self->remaining; }

bool snapshot_touches(const Snapshot *self, const Block *block)
{
    uint32_t through = count_through(self, block);
    for (uint32_t i = through; i < self->count && share_prefix(entry_at(self, i), block->bytes, block->size, block->length); i++)
        if (!is_dropped(self, i))
            return true;
    return narrowest_around(self, through - 1, block, INT64_MIN) != NONE;
}

void snapshot_prefetch(const Snapshot *self, const uint32_t *addresses, int count)
{
    for (int i = 0; i < count; i++)
        fetch_soon(&self->buckets[addresses[i] >> 16]);
    for (int i = 0; i < count; i++) {
        uint32_t start = self->buckets[addresses[i] >> 16], end = self->buckets[(addresses[i] >> 16) + 1];
        if (start) /* for an address before all in its bucket */
            fetch_soon(entry_at(self, start - 1));
        if (start < end) { /* where the search starts, and about where it ends */
            uint32_t guess = start + (uint32_t)((uint64_t)(end - start) * (uint16_t)addresses[i] >> 16);
            fetch_soon(entry_at(self, start + (end - start) / 2));
            fetch_soon(entry_at(self, guess));
            if (self->parents)
                fetch_soon(&self->parents[guess]);
        }
    }
}

void snapshot_prefetch6(const Snapshot *self, const uint64_t *upper_halves, int count)
{
    size_t found[BATCH];
    search_together(entry_at(self, 0), 18, self->count, upper_halves, count, found);
}

/* Checks every entry, and fills in the buckets and the parents. */
static bool index_entries(Snapshot *self)
{
    size_t key_size = (size_t)self->address_size + 2;
    bool is_nested = false;
    for (uint32_t i = 0; i < self->count; i++) {
        Block block;
        LiveHit hit;
        if (!block_from_key((Bytes){entry_at(self, i) - 1, key_size}, &block) || !read_answer(self, i, &hit)
            || (i && memcmp(entry_at(self, i - 1), entry_at(self, i), key_size - 1) >= 0))
            return false;
        uint32_t parent = i - 1;
        while (parent != NONE && !covers(self, parent, &block))
            parent = self->parents[parent];
        self->parents[i] = parent;
        is_nested |= parent != NONE;
        self->buckets[get16(block.bytes) + 1]++;
    }
    for (int top = 0; top < BUCKETS; top++)
        self->buckets[top + 1] += self->buckets[top];
    if (!is_nested) {
        free(self->parents);
        self->parents = NULL;
    }
    return true;
}

static PyObject *snapshot_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    Snapshot *self = (Snapshot *)PyType_GenericAlloc(type, 0);
    int version;
    if (!self || !PyArg_ParseTuple(arguments, "iy*y*y*y*", &version, &self->arrays[KEYS], &self->arrays[EXPIRIES],
                                   &self->arrays[ANSWER_OFFSETS], &self->arrays[ANSWERS]))
        goto failed;
    self->address_size = version == 4 ? 4 : 16;
    Py_ssize_t count = self->arrays[EXPIRIES].len / 8;
    if (count > INT32_MAX || self->arrays[EXPIRIES].len % 8 || self->arrays[ANSWER_OFFSETS].len != 4 * count
        || self->arrays[KEYS].len != (int64_t)count * (self->address_size + 2))
        goto invalid;
    self->count = self->remaining = (uint32_t)count;
    self->buckets = calloc(BUCKETS + 1, sizeof *self->buckets);
    self->parents = calloc((size_t)count + 1, sizeof *self->parents);
    self->dropped = calloc((size_t)count / 8 + 1, 1);
    if (!self->buckets || !self->parents || !self->dropped) {
        PyErr_NoMemory();
        goto failed;
    }
    if (index_entries(self))
        return (PyObject *)self;
invalid:
    PyErr_SetString(PyExc_ValueError, "not the sorted keys of networks, with their answers");
failed:
    Py_XDECREF((PyObject *)self);
    return NULL;
}

static void dealloc(Snapshot *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    for (int i = 0; i < ARRAYS; i++)
        PyBuffer_Release(&self->arrays[i]);
    free(self->buckets);
    free(self->parents);
    free(self->dropped);
    PyObject_Free(self);
    Py_DECREF(type);
}

bool snapshot_holds_family(const Snapshot *self, int address_size) { return self->address_size == address_size; }

static bool read_own_key(const Snapshot *self, PyObject *key, Block *block)
{
    if (!read_store_key(key, block))
        return false;
    if (block->size != self->address_size)
        PyErr_SetString(PyExc_ValueError, "a key of the other family");
    return block->size == self->address_size;
}

static PyObject *lookup(PyObject *self, PyObject *arguments)
{
    PyObject *key;
    long long now;
    Block block;
    LiveHit hit;
    if (!PyArg_ParseTuple(arguments, "OL", &key, &now) || !read_own_key((Snapshot *)self, key, &block))
        return NULL;
    if (!snapshot_lookup((Snapshot *)self, &block, now, &hit))
        return Py_NewRef(Py_None);
    return Py_BuildValue("(ky#NLl)", (unsigned long)hit.code, hit.text.data, (Py_ssize_t)hit.text.size,
                         hit.ttl < 0 ? Py_NewRef(Py_None) : PyLong_FromLongLong(hit.ttl), (long long)hit.expires, hit.length);
}

static PyObject *touches(PyObject *self, PyObject *key)
{
    Block block;
    return read_own_key((Snapshot *)self, key, &block) ? PyBool_FromLong(snapshot_touches((Snapshot *)self, &block)) : NULL;
}

static PyObject *keys_inside(PyObject *object, PyObject *key)
{
    Snapshot *self = (Snapshot *)object;
    Block block;
    if (!read_own_key(self, key, &block))
        return NULL;
    uint32_t start = count_through(self, &block), end = start;
    while (end < self->count && share_prefix(entry_at(self, end), block.bytes, block.size, block.length))
        end++;
    return PyBytes_FromStringAndSize((const char *)entry_at(self, start) - 1, (Py_ssize_t)(end - start) * (block.size + 2));
}

static PyObject *drop(PyObject *object, PyObject *key)
{
    Snapshot *self = (Snapshot *)object;
    Block block;
    LiveHit hit;
    if (!read_own_key(self, key, &block))
        return NULL;
    uint32_t position = count_through(self, &block) - 1;
    if (position == NONE || length_at(self, position) != block.length || !covers(self, position, &block)
        || is_dropped(self, position) || !read_answer(self, position, &hit))
        return Py_NewRef(Py_None);
    self->dropped[position / 8] |= (uint8_t)(1 << position % 8);
    self->remaining--;
    return PyLong_FromUnsignedLong(hit.code);
}

static PyMethodDef methods[] = {
    {"lookup", lookup, METH_VARARGS, NULL},
    {"touches", touches, METH_O, NULL},
    {"keys_inside", keys_inside, METH_O, NULL},
    {"drop", drop, METH_O, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, snapshot_new}, {Py_tp_methods, methods}, {Py_tp_dealloc, dealloc}, {0}};
PyType_Spec snapshot_spec = {
    "dnsbl_server.native._engine.Snapshot", sizeof(Snapshot), 0, Py_TPFLAGS_DEFAULT, slots,
};
