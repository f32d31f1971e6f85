/* Looks things up in the arrays that index/packed.py describes. No content can lead out of them. */
#include "engine.h"

enum { BUCKETS = 1 << 16, ANSWER_HEAD = 6 };
static const Bytes NOTHING = {NULL, 0};

static inline uint32_t item32(Bytes array, size_t position)
{
    uint32_t item;
    memcpy(&item, array.data + 4 * position, 4);
    return item;
}

static inline uint16_t item16(Bytes array, size_t position)
{
    uint16_t item;
    memcpy(&item, array.data + 2 * position, 2);
    return item;
}

/* The bytes between two neighbouring offsets. */
static Bytes slice(Bytes offsets, Bytes data, size_t position)
{
    if (position + 1 >= offsets.size / 4)
        return NOTHING;
    size_t start = item32(offsets, position), end = item32(offsets, position + 1);
    return start < end && end <= data.size ? (Bytes){data.data + start, end - start} : NOTHING;
}

static bool sorted_init(Sorted *sorted, Bytes index, Bytes keys, size_t key_size, Bytes values)
{
    size_t count = keys.size / key_size, width = count ? values.size / count : 0;
    *sorted = (Sorted){index, keys, values, count, width};
    return width != 3 && width <= 4 && (key_size != 2 || !count || index.size == 4 * (BUCKETS + 1));
}

/* The fields of index/packed.py's Arrays. */
enum {
    HOST_INDEX, HOST_LOW, HOST_VALUES, STEP_INDEX, STEP_LOW, STEP_VALUES, STEP6_STARTS, STEP6_VALUES,
    NAME_OFFSETS, NAMES, NAME_VALUES, SUBDOMAIN_VALUES, ANSWER_OFFSETS, ANSWERS,
};

bool table_init(Table *table, const Bytes a[TABLE_ARRAYS])
{
    *table = (Table){.name_offsets = a[NAME_OFFSETS], .names = a[NAMES], .name_values = a[NAME_VALUES],
                     .subdomain_values = a[SUBDOMAIN_VALUES], .answer_offsets = a[ANSWER_OFFSETS],
                     .answers = a[ANSWERS]};
    return sorted_init(&table->hosts, a[HOST_INDEX], a[HOST_LOW], 2, a[HOST_VALUES])
        && sorted_init(&table->steps, a[STEP_INDEX], a[STEP_LOW], 2, a[STEP_VALUES])
        && sorted_init(&table->steps6, NOTHING, a[STEP6_STARTS], 16, a[STEP6_VALUES])
        && table->name_values.size == table->subdomain_values.size;
}

static uint32_t value_at(const Sorted *sorted, size_t position)
{
    switch (sorted->width) {
    case 1: return sorted->values.data[position];
    case 2: return item16(sorted->values, position);
    case 4: return item32(sorted->values, position);
    default: return 1;
    }
}

/* How many items are at or below the address, and whether the last of them is the address. */
static size_t count_through4(const Sorted *sorted, uint32_t address, bool *exact)
{
    *exact = false;
    if (!sorted->count)
        return 0;
    size_t start = item32(sorted->index, address >> 16), high = item32(sorted->index, (address >> 16) + 1);
    if (start > high || high > sorted->count)
        return 0;
    size_t low = start;
    for (size_t left = high - start; left; left /= 2) /* without a branch, which would be a coin toss */
        low += (left + 1) / 2 * (item16(sorted->keys, low + (left - 1) / 2) <= (uint16_t)address);
    *exact = low > start && item16(sorted->keys, low - 1) == (uint16_t)address;
    return low;
}

static inline bool step6_is_through(const Sorted *steps, size_t position, uint64_t upper, uint64_t lower)
{
    const uint8_t *key = steps->keys.data + 16 * position;
    return (get64(key) < upper) | ((get64(key) == upper) & (get64(key + 8) <= lower));
}

static size_t steps_through(const Table *table, const Block *address)
{
    bool exact;
    if (address->size == 4)
        return count_through4(&table->steps, get32(address->bytes), &exact);
    uint64_t upper = get64(address->bytes), lower = get64(address->bytes + 8);
    const Sorted *steps = &table->steps6;
    size_t hint = *search_hint(steps, upper), low = 0;
    if (hint && hint < steps->count && step6_is_through(steps, hint - 1, upper, lower) && !step6_is_through(steps, hint, upper, lower))
        return hint;
    for (size_t left = table->steps6.count; left; left /= 2) {
        const uint8_t *key = table->steps6.keys.data + 16 * (low + (left - 1) / 2);
        fetch_soon(key - 16 * (left / 4)); /* about where the next step looks, either way */
        fetch_soon(key + 16 * (left / 4));
        low += (left + 1) / 2 * step6_is_through(steps, low + (left - 1) / 2, upper, lower);
    }
    return low;
}

static uint32_t step_value(const Table *table, const Block *address, size_t steps)
{
    return steps ? value_at(address->size == 4 ? &table->steps : &table->steps6, steps - 1) : 0;
}

static Bytes answers_of(const Table *table, uint32_t value)
{
    return value ? slice(table->answer_offsets, table->answers, value - 1) : NOTHING;
}

Bytes table_lookup(const Table *table, const Block *address)
{
    if (address->size == 4) {
        bool exact;
        size_t hosts = count_through4(&table->hosts, get32(address->bytes), &exact);
        if (exact)
            return answers_of(table, value_at(&table->hosts, hosts - 1));
    }
    return answers_of(table, step_value(table, address, steps_through(table, address)));
}

static void prefetch_buckets(const Sorted *sorted, const uint32_t *addresses, int count)
{
    for (int i = 0; sorted->count && i < count; i++)
        fetch_soon(sorted->index.data + 4 * (addresses[i] >> 16));
    for (int i = 0; sorted->count && i < count; i++) {
        size_t start = item32(sorted->index, addresses[i] >> 16), end = item32(sorted->index, (addresses[i] >> 16) + 1);
        if (start < end && end <= sorted->count) { /* where the search starts, and about where it ends */
            fetch_soon(sorted->keys.data + start + end);
            fetch_soon(sorted->keys.data + 2 * (start + ((end - start) * (uint16_t)addresses[i] >> 16)));
        }
    }
}

void table_prefetch(const Table *table, const uint32_t *addresses, int count)
{
    prefetch_buckets(&table->hosts, addresses, count);
    prefetch_buckets(&table->steps, addresses, count);
}

bool table_touches(const Table *table, const Block *block)
{
    Block last = *block;
    for (int i = block->length / 8; i < block->size; i++)
        last.bytes[i] |= i == block->length / 8 ? 0xFF >> block->length % 8 : 0xFF;
    size_t steps = steps_through(table, block);
    if (step_value(table, block, steps) || steps_through(table, &last) > steps)
        return true;
    if (block->size != 4)
        return false;
    bool exact;
    size_t hosts = count_through4(&table->hosts, get32(block->bytes), &exact);
    return exact || count_through4(&table->hosts, get32(last.bytes), &exact) > hosts;
}

bool next_answer(Bytes *run, uint32_t *code, Bytes *text)
{
    if (run->size < ANSWER_HEAD || run->size - ANSWER_HEAD < item16(*run, 2))
        return false;
    *code = item32(*run, 0);
    *text = (Bytes){run->data + ANSWER_HEAD, item16(*run, 2)};
    *run = (Bytes){text->data + text->size, run->size - ANSWER_HEAD - text->size};
    return true;
}

/* Writes the name top-level label first. The key of an ancestor is a prefix of this. */
static void name_key(const Name *name, uint8_t key[MAX_NAME])
{
    for (int label = 0; label < name->labels; label++) {
        const uint8_t *start = name->wire + name->starts[label];
        memcpy(key + name->size - name->starts[label] - 1 - *start, start, 1 + (size_t)*start);
    }
}

/* How many names sort at or before the key, and whether the last of them is the key. */
static size_t names_through(const Table *table, const uint8_t *key, size_t size, bool *exact)
{
    size_t low = 0, high = table->name_values.size / 4;
    *exact = false;
    while (low < high) {
        size_t middle = (low + high) / 2;
        Bytes name = slice(table->name_offsets, table->names, middle);
        int order = name.size ? memcmp(name.data, key, name.size < size ? name.size : size) : 0;
        if (!order && name.size == size) {
            *exact = true;
            return middle + 1;
        }
        if (order < 0 || (!order && name.size < size))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* The value of the nearest wildcard entry at or above `*label`, which is moved there. */
static uint32_t wildcard_over(const Table *table, const Name *name, const uint8_t *key, int *label)
{
    for (; *label < name->labels; ++*label) {
        bool exact;
        size_t names = names_through(table, key, (size_t)(name->size - name->starts[*label]), &exact);
        if (exact && item32(table->subdomain_values, names - 1))
            return item32(table->subdomain_values, names - 1) - 1;
    }
    return 0;
}

Bytes table_lookup_name(const Table *table, const Name *name, int *first_label)
{
    uint8_t key[MAX_NAME];
    bool exact;
    name_key(name, key);
    size_t names = names_through(table, key, (size_t)name->size, &exact);
    *first_label = 0;
    if (exact && item32(table->name_values, names - 1))
        return answers_of(table, item32(table->name_values, names - 1) - 1);
    *first_label = 1;
    return answers_of(table, wildcard_over(table, name, key, first_label));
}

bool table_has_names_below(const Table *table, const Name *name)
{
    uint8_t key[MAX_NAME];
    size_t size = (size_t)name->size;
    bool exact;
    int label = 0;
    name_key(name, key);
    Bytes next = slice(table->name_offsets, table->names, names_through(table, key, size, &exact));
    return (next.size > size && !memcmp(next.data, key, size)) || wildcard_over(table, name, key, &label);
}
