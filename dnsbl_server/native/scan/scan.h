/* Collects the entries of a list and lays them out as index/packed.py describes. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ANSWER_HEAD = 6, MAX_TEMPLATE = 255, MAX_TEXT = 254, MAX_NAME = 254, VARIABLES = 10 };
enum { WORD_BITS = 65521, WORD_BYTES = WORD_BITS / 8 + 1 };
enum { ITSELF = 1, SUBDOMAINS = 2 }; /* what the entry of a domain name covers */

typedef struct { const char *data; size_t size; } Text;
typedef struct { void *items; size_t count, capacity; } Vector;

/* An IPv4 address is the top 32 bits, so that one sweep serves both families. */
typedef struct { uint64_t high, low; } Address;
typedef struct { Address first; uint32_t value, order; int length; } Block;
/* An IPv4 address above its value. */
typedef uint64_t Pair;

typedef struct {
    PyObject_HEAD
    Vector hosts;         /* Pair */
    Vector blocks[2];     /* Block: IPv4, IPv6 */
    Vector names, keys;   /* Name, char */
    Vector ends, runs;    /* uint32_t, char: value n is the answer that ends at ends[n - 1] */
    uint64_t *recent;     /* values, each below its hash */
    uint32_t forced_code; /* if not 0, the code of every value */
    uint8_t first_words[WORD_BYTES], watched_words[WORD_BYTES]; /* see words.c */
} Collector;

/* What fails returns false, 0 or NULL with an exception set. */
bool vector_grow(Vector *vector, size_t item_size, size_t more);
bool add_network(Collector *self, bool ipv6, Address first, int length, uint32_t value);
bool add_name(Collector *self, Text key, int covers, uint32_t value);
bool merge_values(PyObject *function, uint32_t earlier, uint32_t *value);
uint32_t value_of(Collector *self, uint32_t code, Text text);
PyObject *collector_scan(PyObject *self, PyObject *arguments);
PyObject *collector_answers(PyObject *self, PyObject *arguments);
PyObject *collector_resolve(PyObject *self, PyObject *arguments);
PyObject *collector_resolve_names(PyObject *self, PyObject *function);
PyObject *pack_ipv4(const Pair *pairs, size_t count);
PyObject *pack_values(const Pair *pairs, size_t count);
bool sort_pairs(Vector *pairs);
bool sort_blocks(Vector *blocks);
void add_words(uint8_t *set, Text words);
/* `end` is the line's newline. */
bool has_watched_word(const Collector *self, const char *at, const char *end);
bool has_exposed_figure(const char *at, const char *end);

static inline bool is_digit(char c) { return c >= '0' && c <= '9'; }
static inline bool is_letter(char c) { return (c | 0x20) >= 'a' && (c | 0x20) <= 'z'; }

/* Room for `more` items at the end. */
static inline void *vector_add(Vector *vector, size_t item_size, size_t more)
{
    if (more > vector->capacity - vector->count && !vector_grow(vector, item_size, more))
        return NULL;
    vector->count += more;
    return (char *)vector->items + item_size * (vector->count - more);
}

static inline PyObject *bytes_of(const Vector *vector, size_t item_size)
{
    return PyBytes_FromStringAndSize(vector->items, (Py_ssize_t)(item_size * vector->count));
}

static inline Address address_from(const uint8_t bytes[16])
{
    Address address = {0, 0};
    for (int i = 0; i < 8; i++) {
        address.high = address.high << 8 | bytes[i];
        address.low = address.low << 8 | bytes[8 + i];
    }
    return address;
}

static inline Address host_bits(int length)
{
    return (Address){length < 64 ? UINT64_MAX >> length : 0,
                     length <= 64 ? UINT64_MAX : length < 128 ? UINT64_MAX >> (length - 64) : 0};
}

static inline bool is_network(Address first, int length)
{
    Address mask = host_bits(length);
    return !(first.high & mask.high) && !(first.low & mask.low);
}

static inline bool is_before(Address a, Address b)
{
    return a.high != b.high ? a.high < b.high : a.low < b.low;
}
