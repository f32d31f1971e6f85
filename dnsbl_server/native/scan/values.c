/* Numbers each pair of code and text, and fills in rbldnsd's TXT templates. */
#include "scan.h"

enum { SETS = 1 << 14, WAYS = 8 };

static Text run_of(const Collector *self, uint32_t value)
{
    const uint32_t *ends = self->ends.items;
    uint32_t start = value > 1 ? ends[value - 2] : 0;
    return (Text){(const char *)self->runs.items + start, ends[value - 1] - start};
}

static void write_head(char *run, uint32_t code, size_t text_size)
{
    uint16_t size = (uint16_t)text_size;
    memcpy(run, &code, 4);
    memcpy(run + 4, &size, 2);
}

/* Reads up to 7 bytes past `size`, which must be zero. */
static uint32_t hash_of(const char *run, size_t size)
{
    uint64_t hash = 0, word;
    for (size_t i = 0; i < size; i += 8) {
        memcpy(&word, run + i, 8);
        hash = (hash ^ word) * 0x9E3779B97F4A7C15u;
        hash ^= hash >> 29;
    }
    return (uint32_t)(hash * 0x9E3779B97F4A7C15u >> 32);
}

/* Only recent values are remembered, a few for each hash. That finds nearly every repeat, and
 * keeps a list in which all texts differ from paying for a large table. */
uint32_t value_of(Collector *self, uint32_t code, Text text)
{
    char run[ANSWER_HEAD + MAX_TEMPLATE + 8];
    size_t text_size = strnlen(text.data, text.size < MAX_TEMPLATE ? text.size : MAX_TEMPLATE);
    size_t size = ANSWER_HEAD + text_size;
    write_head(run, self->forced_code ? self->forced_code : code, text_size);
    memcpy(run + ANSWER_HEAD, text.data, text_size);
    memset(run + size, 0, 8);
    if (!self->recent && !(self->recent = calloc(SETS * WAYS, sizeof *self->recent)))
        return PyErr_NoMemory(), 0;
    uint64_t hash = hash_of(run, size), *set = self->recent + hash % SETS * WAYS;
    for (int way = 0; way < WAYS && set[way]; way++) {
        if (set[way] >> 32 != hash)
            continue;
        Text known = run_of(self, (uint32_t)set[way]);
        if (known.size == size && !memcmp(known.data, run, size))
            return (uint32_t)set[way];
    }
    char *room = vector_add(&self->runs, 1, size);
    uint32_t *end = room ? vector_add(&self->ends, sizeof *end, 1) : NULL;
    if (!end) {
        self->runs.count -= room ? size : 0;
        return 0;
    }
    memcpy(room, run, size);
    *end = (uint32_t)self->runs.count;
    memmove(set + 1, set, (WAYS - 1) * sizeof *set);
    set[0] = hash << 32 | self->ends.count;
    return (uint32_t)self->ends.count;
}

static size_t append(char *out, size_t size, Text text)
{
    size_t taken = text.size < MAX_TEXT - size ? text.size : MAX_TEXT - size;
    memcpy(out + size, text.data, taken);
    return size + taken;
}

/* `variables` are $0 to $9 and then the base template; one that is not set has no data.
 * What is put in is not expanded again. A NUL stands for the subject of the query. */
static size_t expand(Text own, const Text variables[VARIABLES + 1], char out[MAX_TEXT])
{
    static const Text SUBJECT = {"", 1};
    Text template = own;
    if (own.size && own.data[0] == '=')
        template = own = (Text){own.data + 1, own.size - 1};
    else if (variables[VARIABLES].size)
        template = variables[VARIABLES];
    size_t size = 0;
    for (const char *at = template.data, *end = at + template.size; at < end;) {
        const char *dollar = memchr(at, '$', (size_t)(end - at));
        size = append(out, size, (Text){at, (size_t)((dollar ? dollar : end) - at)});
        if (!dollar)
            break;
        char next = dollar + 1 < end ? dollar[1] : '\0';
        Text piece = SUBJECT;
        at = dollar + 2;
        if (next == '$')
            piece = (Text){dollar, 1};
        else if (next == '=')
            piece = own.size ? own : SUBJECT;
        else if (next >= '0' && next <= '9')
            piece = variables[next - '0'].data ? variables[next - '0'] : (Text){dollar, 2};
        else
            at = dollar + 1;
        size = append(out, size, piece);
    }
    return size;
}

static bool read_variables(PyObject *given, Text variables[VARIABLES + 1])
{
    for (int i = 0; i <= VARIABLES; i++) {
        PyObject *item = PyTuple_GetItem(given, i);
        char *data = NULL;
        Py_ssize_t size = 0;
        if (!item || (item != Py_None && PyBytes_AsStringAndSize(item, &data, &size) < 0))
            return false;
        variables[i] = (Text){data, (size_t)size};
    }
    return true;
}

static bool note_code(PyObject *codes, uint32_t code)
{
    PyObject *number = PyLong_FromUnsignedLong(code);
    bool noted = number && PySet_Add(codes, number) == 0;
    Py_XDECREF(number);
    return noted;
}

PyObject *collector_answers(PyObject *object, PyObject *arguments)
{
    Collector *self = (Collector *)object;
    PyObject *given, *result = NULL;
    Text variables[VARIABLES + 1];
    if (!PyArg_ParseTuple(arguments, "O", &given) || (given != Py_None && !read_variables(given, variables)))
        return NULL;
    size_t count = self->ends.count, used = 0;
    PyObject *codes = PySet_New(NULL), *offsets = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(4 * count + 4));
    PyObject *runs = PyByteArray_FromStringAndSize(NULL, 0);
    if (!codes || !offsets || !runs)
        goto done;
    memset(PyBytes_AsString(offsets), 0, 4);
    for (uint32_t value = 1, code, last_code = 0; value <= count; value++, last_code = code) {
        if (used > INT32_MAX) {
            PyErr_NoMemory();
            goto done;
        }
        size_t needed = used + ANSWER_HEAD + MAX_TEMPLATE;
        if ((size_t)PyByteArray_Size(runs) < needed
            && PyByteArray_Resize(runs, (Py_ssize_t)(needed + self->runs.count)) < 0)
            goto done;
        char *out = PyByteArray_AsString(runs) + used;
        Text run = run_of(self, value), own = {run.data + ANSWER_HEAD, run.size - ANSWER_HEAD};
        size_t size = given == Py_None ? append(out + ANSWER_HEAD, 0, own)
                                       : expand(own, variables, out + ANSWER_HEAD);
        memcpy(&code, run.data, 4);
        write_head(out, code, size);
        used += ANSWER_HEAD + size;
        memcpy(PyBytes_AsString(offsets) + 4 * (size_t)value, &(uint32_t){(uint32_t)used}, 4);
        if (code != last_code && !note_code(codes, code))
            goto done;
    }
    if (PyByteArray_Resize(runs, (Py_ssize_t)used) == 0)
        result = PyTuple_Pack(3, offsets, runs, codes);
done:
    Py_XDECREF(codes);
    Py_XDECREF(offsets);
    Py_XDECREF(runs);
    return result;
}
