/* Picks the lines of a log that hold any of some dozens of words, in one pass.
 *
 * Every word has at least MIN_WORD bytes, so wherever it lies, one of its first STRIDE four-byte
 * runs starts at a multiple of STRIDE from where the search began. Only those places are looked
 * up, in a hash table of the words' runs; a hit is then compared with the whole word.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { RUN = 4, STRIDE = 3, MIN_WORD = RUN + STRIDE - 1, MAX_WORDS = 256, BITS = 13 };

typedef struct {
    const char *word;
    Py_ssize_t length, offset; /* the run starts at word[offset] */
    uint16_t next;             /* another run in the same slot, or 0 */
} Run;

typedef struct {
    uint16_t slots[1 << BITS];
    Run runs[1 + MAX_WORDS * STRIDE];
} Table;

static inline uint32_t slot_of(const char *bytes)
{
    uint32_t run;
    memcpy(&run, bytes, RUN);
    return run * 2654435761u >> (32 - BITS);
}

static int fill(Table *table, PyObject *words)
{
    Py_ssize_t count = PyTuple_Size(words);
    uint16_t used = 0;
    if (count > MAX_WORDS) {
        PyErr_Format(PyExc_ValueError, "more than %d words", MAX_WORDS);
        return -1;
    }
    memset(table->slots, 0, sizeof table->slots);
    for (Py_ssize_t i = 0; i < count; i++) {
        char *word;
        Py_ssize_t length;
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(words, i), &word, &length) < 0)
            return -1;
        if (length < MIN_WORD || memchr(word, '\n', length)) {
            PyErr_Format(PyExc_ValueError, "'%s': a word needs %d bytes, on one line", word, MIN_WORD);
            return -1;
        }
        for (Py_ssize_t offset = 0; offset < STRIDE; offset++) {
            uint16_t *slot = &table->slots[slot_of(word + offset)];
            table->runs[++used] = (Run){word, length, offset, *slot};
            *slot = used;
        }
    }
    return 0;
}

static int holds_a_word(const Table *table, const char *line, Py_ssize_t length)
{
    for (Py_ssize_t at = 0; at + RUN <= length; at += STRIDE)
        for (uint16_t i = table->slots[slot_of(line + at)]; i; i = table->runs[i].next) {
            const Run *run = &table->runs[i];
            Py_ssize_t start = at - run->offset, last = run->length - 1;
            if (start >= 0 && start + last < length && line[start + last] == run->word[last]
                && !memcmp(line + start, run->word, last))
                return 1;
        }
    return 0;
}

static PyObject *lines_with(PyObject *module, PyObject *arguments)
{
    const char *text;
    Py_ssize_t size, kept = 0, count = 0;
    PyObject *words;
    Table table;
    if (!PyArg_ParseTuple(arguments, "O!y#", &PyTuple_Type, &words, &text, &size) || fill(&table, words) < 0)
        return NULL;
    char *lines = PyMem_Malloc(size + 1);
    if (!lines)
        return PyErr_NoMemory();
    for (Py_ssize_t start = 0, length; start < size; start += length) {
        const char *end = memchr(text + start, '\n', size - start);
        length = end ? end + 1 - (text + start) : size - start;
        count += end != NULL;
        if (holds_a_word(&table, text + start, length)) {
            memcpy(lines + kept, text + start, length);
            kept += length;
        }
    }
    PyObject *result = Py_BuildValue("y#n", lines, kept, count);
    PyMem_Free(lines);
    return result;
}

static PyObject *line_ends(PyObject *module, PyObject *argument)
{
    char *text;
    Py_ssize_t size, count = 0;
    if (PyBytes_AsStringAndSize(argument, &text, &size) < 0)
        return NULL;
    for (const char *at = text; (at = memchr(at, '\n', size - (at - text))); at++)
        count++;
    return PyLong_FromSsize_t(count);
}

static PyMethodDef methods[] = {
    {"lines_with", lines_with, METH_VARARGS, NULL}, {"line_ends", line_ends, METH_O, NULL}, {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "dnsbl_server.native._marks", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit__marks(void)
{
    return PyModule_Create(&definition);
}
