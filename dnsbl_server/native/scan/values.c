/* Numbers each distinct pair of code and text, and fills in rbldnsd's TXT templates. */
#include "scan.h"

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

static bool add_run(Vector *ends, Vector *runs, const char *run, size_t size)
{
    char *room = vector_add(runs, 1, size);
    uint32_t *end = room ? vector_add(ends, sizeof *end, 1) : NULL;
    if (!end) {
        runs->count -= room ? size : 0;
        return false;
    }
    memcpy(room, run, size);
    *end = (uint32_t)runs->count;
    return true;
}

/* Reads up to 7 bytes past `size`, which must be zero. The seed differs from process to process,
 * so that a list cannot simply be written to collide. */
static uint32_t hash_of(const char *run, size_t size)
{
    static uint64_t seed;
    if (!seed)
        seed = (uint64_t)(uintptr_t)&seed * 0x9E3779B97F4A7C15u;
    uint64_t hash = seed, word;
    for (size_t i = 0; i < size; i += 8) {
        memcpy(&word, run + i, 8);
        hash = (hash ^ word) * 0x9E3779B97F4A7C15u;
        hash ^= hash >> 29;
    }
    return (uint32_t)(hash * 0x9E3779B97F4A7C15u >> 32);
}

static bool grow_slots(Collector *self)
{
    size_t count = self->slot_count ? 2 * self->slot_count : 64;
    uint64_t *slots = calloc(count, sizeof *slots);
    if (!slots)
        return PyErr_NoMemory(), false;
    for (size_t old = 0; old < self->slot_count; old++) {
        if (!self->slots[old])
            continue;
        size_t at = self->slots[old] >> 32 & (count - 1);
        while (slots[at])
            at = (at + 1) & (count - 1);
        slots[at] = self->slots[old];
    }
    free(self->slots);
    self->slots = slots;
    self->slot_count = count;
    return true;
}

uint32_t value_of(Collector *self, uint32_t code, Text text)
{
    char run[ANSWER_HEAD + MAX_TEMPLATE + 8];
    size_t text_size = strnlen(text.data, text.size < MAX_TEMPLATE ? text.size : MAX_TEMPLATE);
    size_t size = ANSWER_HEAD + text_size;
    write_head(run, self->forced_code ? self->forced_code : code, text_size);
    memcpy(run + ANSWER_HEAD, text.data, text_size);
    memset(run + size, 0, 8);
    if (2 * self->ends.count >= self->slot_count && !grow_slots(self))
        return 0;
    uint64_t hash = hash_of(run, size);
    size_t at = hash & (self->slot_count - 1);
    for (; self->slots[at]; at = (at + 1) & (self->slot_count - 1)) {
        if (self->slots[at] >> 32 != hash)
            continue;
        Text known = run_of(self, (uint32_t)self->slots[at]);
        if (known.size == size && !memcmp(known.data, run, size))
            return (uint32_t)self->slots[at];
    }
    if (!add_run(&self->ends, &self->runs, run, size))
        return 0;
    self->slots[at] = hash << 32 | self->ends.count;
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
    Vector offsets = {0}, runs = {0};
    PyObject *codes = PySet_New(NULL);
    uint32_t *start = codes ? vector_add(&offsets, sizeof *start, 1) : NULL, code, last_code = 0;
    if (!start || !vector_grow(&runs, 1, self->runs.count))
        goto done;
    *start = 0;
    for (uint32_t value = 1; value <= self->ends.count; value++) {
        char expanded[ANSWER_HEAD + MAX_TEXT];
        Text run = run_of(self, value);
        memcpy(&code, run.data, 4);
        if (given != Py_None) {
            Text own = {run.data + ANSWER_HEAD, run.size - ANSWER_HEAD};
            size_t size = expand(own, variables, expanded + ANSWER_HEAD);
            write_head(expanded, code, size);
            run = (Text){expanded, ANSWER_HEAD + size};
        }
        if (!add_run(&offsets, &runs, run.data, run.size) || (code != last_code && !note_code(codes, code)))
            goto done;
        last_code = code;
    }
    result = Py_BuildValue("NNO", bytes_of(&offsets, 4), bytes_of(&runs, 1), codes);
done:
    free(offsets.items);
    free(runs.items);
    Py_XDECREF(codes);
    return result;
}
