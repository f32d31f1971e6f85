/* Sorts entries, keeping equal ones in the order of the file, and writes the arrays. */
#include "scan.h"

enum { BUCKETS = 1 << 16, DIGIT_BITS = 11, DIGITS = 1 << DIGIT_BITS, PASSES = 3 };

static inline size_t digit_of(Pair pair, int pass)
{
    return pair >> (32 + DIGIT_BITS * pass) & (DIGITS - 1);
}

/* A radix sort by address. */
bool sort_pairs(Vector *pairs)
{
    Pair *from = pairs->items;
    size_t count = pairs->count, in_order = 1;
    while (in_order < count && from[in_order - 1] >> 32 <= from[in_order] >> 32)
        in_order++;
    if (in_order >= count)
        return true;
    Pair *to = malloc(count * sizeof *to);
    if (!to)
        return PyErr_NoMemory(), false;
    uint32_t next[PASSES][DIGITS] = {{0}};
    for (size_t i = 0; i < count; i++)
        for (int pass = 0; pass < PASSES; pass++)
            next[pass][digit_of(from[i], pass)]++;
    for (int pass = 0; pass < PASSES; pass++) {
        for (uint32_t digit = 0, start = 0; digit < DIGITS; digit++) {
            start += next[pass][digit];
            next[pass][digit] = start - next[pass][digit];
        }
        for (size_t i = 0; i < count; i++)
            to[next[pass][digit_of(from[i], pass)]++] = from[i];
        Pair *sorted = to;
        to = from;
        from = sorted;
    }
    free(to);
    *pairs = (Vector){from, count, count};
    return true;
}

static int compare_blocks(const void *left, const void *right)
{
    const Block *a = left, *b = right;
    if (is_before(a->first, b->first) || is_before(b->first, a->first))
        return is_before(a->first, b->first) ? -1 : 1;
    return a->length != b->length ? a->length - b->length : (a->order > b->order) - (a->order < b->order);
}

/* By address, then widest first: a radix sort by the top 32 bits, and qsort among equals. */
bool sort_blocks(Vector *blocks)
{
    const Block *from = blocks->items;
    size_t count = blocks->count;
    if (count < 2)
        return true;
    Vector keys = {malloc(count * sizeof(Pair)), count, count};
    Block *to = malloc(count * sizeof *to);
    for (size_t i = 0; keys.items && i < count; i++)
        ((Pair *)keys.items)[i] = from[i].first.high >> 32 << 32 | i;
    if (!keys.items || !to || !sort_pairs(&keys)) {
        free(keys.items);
        free(to);
        return PyErr_NoMemory(), false;
    }
    const Pair *key = keys.items;
    for (size_t i = 0; i < count; i++)
        to[i] = from[(uint32_t)key[i]];
    for (size_t start = 0, end = 1; start < count; start = end++) {
        while (end < count && key[end] >> 32 == key[start] >> 32)
            end++;
        if (end - start > 1)
            qsort(to + start, end - start, sizeof *to, compare_blocks);
    }
    free(keys.items);
    free(blocks->items);
    *blocks = (Vector){to, count, count};
    return true;
}

PyObject *pack_values(const Pair *pairs, size_t count)
{
    uint32_t all_bits = 0, others = 0;
    for (size_t i = 0; i < count; i++) {
        all_bits |= (uint32_t)pairs[i];
        others |= (uint32_t)pairs[i] ^ 1;
    }
    size_t width = !others ? 0 : all_bits >> 16 ? 4 : all_bits >> 8 ? 2 : 1;
    PyObject *packed = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(width * count));
    char *out = packed ? PyBytes_AsString(packed) : NULL;
    for (size_t i = 0; out && width && i < count; i++) {
        if (width == 1)
            out[i] = (char)pairs[i];
        else if (width == 2)
            memcpy(out + 2 * i, &(uint16_t){(uint16_t)pairs[i]}, 2);
        else
            memcpy(out + 4 * i, &(uint32_t){(uint32_t)pairs[i]}, 4);
    }
    return packed;
}

/* Writes the number `count` times, at least once. */
static void fill(char *out, size_t count, uint32_t number)
{
    memcpy(out, &number, 4);
    for (size_t done = 1; done < count; done *= 2)
        memcpy(out + 4 * done, out, 4 * (done < count - done ? done : count - done));
}

/* The index, low halves and values of sorted hosts or steps. */
PyObject *pack_ipv4(const Pair *pairs, size_t count)
{
    PyObject *index = PyBytes_FromStringAndSize(NULL, count ? 4 * (BUCKETS + 1) : 0);
    PyObject *low = index ? PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(2 * count)) : NULL;
    if (low && count) {
        char *starts = PyBytes_AsString(index), *halves = PyBytes_AsString(low);
        size_t filled = 0;
        for (size_t i = 0; i < count; i++) {
            size_t bucket = pairs[i] >> 48;
            if (bucket >= filled)
                fill(starts + 4 * filled, bucket + 1 - filled, (uint32_t)i);
            filled = bucket + 1;
            memcpy(halves + 2 * i, &(uint16_t){(uint16_t)(pairs[i] >> 32)}, 2);
        }
        fill(starts + 4 * filled, BUCKETS + 1 - filled, (uint32_t)count);
    }
    return Py_BuildValue("NNN", index, low, low ? pack_values(pairs, count) : NULL);
}
