/* Settles overlaps. Of the entries that cover an address, those of the finest level decide, and
 * `merge` makes one value of theirs. A level is a prefix length, or a number of octets. */
#include "scan.h"

enum { NO_LEVEL = -1, MAX_DUPLICATES = 100 };

typedef struct { PyObject *merge, *duplicates; bool by_octet; } Rule;
typedef struct { Address at; uint32_t value; int level; } Step;
typedef struct { Address last; uint32_t value; int level, length; } Open;

static int level_of(Rule rule, int length)
{
    return !rule.by_octet ? length : length ? (length + 7) / 8 : 1;
}

bool merge_values(PyObject *function, uint32_t earlier, uint32_t *value)
{
    if (earlier == *value)
        return true;
    PyObject *merged = PyObject_CallFunction(function, "II", earlier, *value);
    if (merged)
        *value = (uint32_t)PyLong_AsUnsignedLong(merged);
    Py_XDECREF(merged);
    return !PyErr_Occurred();
}

static bool note_duplicate(Rule rule, Address first, int length)
{
    if (!rule.duplicates || PyList_Size(rule.duplicates) >= MAX_DUPLICATES)
        return true;
    PyObject *entry = Py_BuildValue("KKi", (unsigned long long)first.high, (unsigned long long)first.low, length);
    bool noted = entry && PyList_Append(rule.duplicates, entry) == 0;
    Py_XDECREF(entry);
    return noted;
}

static bool add_step(Vector *steps, Address at, const Open *open)
{
    Step *step = steps->count ? (Step *)steps->items + steps->count - 1 : NULL;
    if ((!step || is_before(step->at, at)) && !(step = vector_add(steps, sizeof *step, 1)))
        return false;
    *step = (Step){at, open->value, open->level};
    return true;
}

/* Sorted blocks nest, so those that are open at an address are a stack, of rising lengths. */
static bool sweep(Rule rule, const Vector *blocks, Vector *steps)
{
    Open stack[130] = {{.level = NO_LEVEL, .length = -1}}, *top = stack;
    for (size_t i = 0;; i++) {
        const Block *block = i < blocks->count ? (Block *)blocks->items + i : NULL;
        while (top > stack && (!block || is_before(top->last, block->first))) {
            Address next = {top->last.high + (top->last.low == UINT64_MAX), top->last.low + 1};
            top--;
            if ((next.high || next.low) && !add_step(steps, next, top))
                return false;
        }
        if (!block)
            return true;
        Address mask = host_bits(block->length);
        Open open = {{block->first.high | mask.high, block->first.low | mask.low}, block->value,
                     level_of(rule, block->length), block->length};
        if (top->level == open.level && !merge_values(rule.merge, top->value, &open.value))
            return false;
        if (top->length == open.length && !note_duplicate(rule, block->first, block->length))
            return false;
        top += top->length != open.length;
        *top = open;
        if (!add_step(steps, block->first, top))
            return false;
    }
}

/* Leaves each address once. An excluded one becomes a block, because a host is always listed. */
static bool merge_duplicates(Rule rule, Vector *hosts, Vector *blocks)
{
    Pair *host = hosts->items;
    size_t kept = 0;
    for (size_t i = 0; i < hosts->count;) {
        uint64_t address = host[i] >> 32;
        uint32_t value = (uint32_t)host[i];
        for (i++; i < hosts->count && host[i] >> 32 == address; i++) {
            uint32_t earlier = value;
            value = (uint32_t)host[i];
            if (!merge_values(rule.merge, earlier, &value) || !note_duplicate(rule, (Address){address << 32, 0}, 32))
                return false;
        }
        Block *block = value ? NULL : vector_add(blocks, sizeof *block, 1);
        if (value)
            host[kept++] = address << 32 | value;
        else if (block)
            *block = (Block){{address << 32, 0}, 0, 0, 32};
        else
            return false;
    }
    hosts->count = kept;
    return true;
}

/* Counted by octets, a /25 to /31 is on the level of the single addresses inside it. */
static bool merge_with_steps(Rule rule, Vector *hosts, const Vector *steps)
{
    Pair *host = hosts->items;
    const Step *step = steps->items;
    size_t kept = 0, passed = 0;
    for (size_t i = 0; i < hosts->count; i++) {
        uint64_t address = host[i] >> 32;
        uint32_t value = (uint32_t)host[i];
        while (passed < steps->count && step[passed].at.high >> 32 <= address)
            passed++;
        if (passed && step[passed - 1].level == level_of(rule, 32)
            && !merge_values(rule.merge, step[passed - 1].value, &value))
            return false;
        if (value)
            host[kept++] = address << 32 | value;
    }
    hosts->count = kept;
    return true;
}

static void drop_idle_steps(Vector *steps)
{
    Step *step = steps->items;
    size_t kept = 0;
    for (size_t i = 0; i < steps->count; i++)
        if (step[i].value != (kept ? step[kept - 1].value : 0))
            step[kept++] = step[i];
    steps->count = kept;
}

/* How much of global unicast space the steps list: 1.0.0.0 to 223.255.255.255, or 2000::/3. */
static double share_of(const Vector *steps, bool ipv6)
{
    const Step *step = steps->items;
    uint64_t low = (uint64_t)(ipv6 ? 0x20 : 1) << 56, high = (uint64_t)(ipv6 ? 0x40 : 224) << 56, listed = 0;
    for (size_t i = 0; i < steps->count; i++) {
        uint64_t start = step[i].at.high > low ? step[i].at.high : low;
        uint64_t end = i + 1 < steps->count && step[i + 1].at.high < high ? step[i + 1].at.high : high;
        listed += step[i].value && start < end ? end - start : 0;
    }
    return (double)listed / (double)(high - low);
}

/* How many addresses the steps and the hosts list. */
static double size_of(const Vector *steps, const Vector *hosts, bool ipv6)
{
    const Step *step = steps->items;
    const Pair *host = hosts->items;
    double size = 0;
    for (size_t i = 0; i < steps->count; i++) {
        if (!step[i].value)
            continue;
        Address first = step[i].at, end = i + 1 < steps->count ? step[i + 1].at : (Address){0, 0};
        /* Wraps at the end of the space, so one is taken off first and added back. */
        uint64_t high = end.high - first.high - (end.low <= first.low), low = end.low - first.low - 1;
        size += ipv6 ? (double)high * 0x1p64 + (double)low + 1 : (double)(high >> 32) + 1;
    }
    for (size_t i = 0, passed = 0; i < hosts->count; i++) {
        while (passed < steps->count && step[passed].at.high >> 32 <= host[i] >> 32)
            passed++;
        size += !(passed && step[passed - 1].value);
    }
    return size;
}

static PyObject *pack_steps(const Vector *steps, bool ipv6)
{
    const Step *step = steps->items;
    Pair *pairs = calloc(steps->count + 1, sizeof *pairs);
    if (!pairs)
        return PyErr_NoMemory();
    for (size_t i = 0; i < steps->count; i++)
        pairs[i] = step[i].at.high >> 32 << 32 | step[i].value;
    PyObject *packed = ipv6 ? PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(16 * steps->count))
                            : pack_ipv4(pairs, steps->count);
    if (packed && ipv6) {
        char *out = PyBytes_AsString(packed);
        for (size_t i = 0; i < steps->count; i++)
            for (int byte = 0; byte < 16; byte++)
                *out++ = (char)((byte < 8 ? step[i].at.high : step[i].at.low) >> (56 - byte % 8 * 8));
        packed = Py_BuildValue("NN", packed, pack_values(pairs, steps->count));
    }
    free(pairs);
    return packed;
}

PyObject *collector_resolve(PyObject *object, PyObject *arguments)
{
    Collector *self = (Collector *)object;
    int version, by_octet;
    PyObject *function, *duplicates = NULL, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "ipO|O!", &version, &by_octet, &function, &PyList_Type, &duplicates))
        return NULL;
    Rule rule = {function, duplicates, by_octet};
    bool ipv6 = version == 6;
    /* Taken out of the collector, so that nothing `merge` does can move them. */
    Vector hosts = {0}, blocks = self->blocks[ipv6], steps = {0};
    self->blocks[ipv6] = (Vector){0};
    if (!ipv6) {
        hosts = self->hosts;
        self->hosts = (Vector){0};
    }
    if (sort_pairs(&hosts) && merge_duplicates(rule, &hosts, &blocks) && sort_blocks(&blocks)
        && sweep(rule, &blocks, &steps) && merge_with_steps(rule, &hosts, &steps)) {
        drop_idle_steps(&steps);
        PyObject *packed_hosts = ipv6 ? PyTuple_New(0) : pack_ipv4(hosts.items, hosts.count);
        if (packed_hosts)
            result = Py_BuildValue("NNdd", packed_hosts, pack_steps(&steps, ipv6), share_of(&steps, ipv6),
                                   size_of(&steps, &hosts, ipv6));
    }
    free(hosts.items);
    free(blocks.items);
    free(steps.items);
    return result;
}
