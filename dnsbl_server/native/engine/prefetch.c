/* Most of a lookup's time is spent waiting for memory. Asking for that of a whole batch first lets
 * the waits overlap. These are hints: a wrong guess costs time and changes no answer. */
#include "engine.h"

/* The IPv4 address that the first four labels would spell, whatever they hold. */
static uint32_t guess_address(Bytes packet)
{
    uint32_t address = 0;
    const uint8_t *label = packet.data + HEADER_BYTES;
    for (int i = 0; i < 4 && packet.size >= HEADER_BYTES + 16 && *label <= 3; i++, label += 1 + *label) {
        uint32_t octet = 0;
        for (int digit = 1; digit <= *label; digit++)
            octet = 10 * octet + (label[digit] & 15);
        address |= octet << 8 * i;
    }
    return address;
}

static bool looks_like_ipv6(Bytes packet)
{
    const uint8_t *name = packet.data + HEADER_BYTES;
    return packet.size >= HEADER_BYTES + 64 && name[0] == 1 && name[32] == 1 && name[62] == 1;
}

/* The upper half of the IPv6 address that 32 labels would spell. */
static uint64_t guess_upper_half(Bytes packet)
{
    uint64_t half = 0;
    for (int i = 0; i < 16; i++) {
        unsigned digit = packet.data[HEADER_BYTES + 33 + 2 * i];
        half |= (uint64_t)((digit + 9 * (digit >> 6)) & 15) << 4 * i;
    }
    return half;
}

/* Where a binary search goes next depends on what it has just read, so there is nothing to ask for
 * ahead. But many searches can take each step together. */
void search_together(const uint8_t *keys, size_t stride, size_t key_count, const uint64_t *halves, int count, size_t *found)
{
    memset(found, 0, (size_t)count * sizeof *found);
    for (size_t left = key_count; left; left /= 2) {
        size_t next = left > 1 ? (left / 2 - 1) / 2 : 0;
        for (int i = 0; i < count; i++) {
            found[i] += (left + 1) / 2 * (get64(keys + stride * (found[i] + (left - 1) / 2)) <= halves[i]);
            fetch_soon(keys + stride * (found[i] + next));
        }
    }
}

size_t search_hints[SEARCH_HINTS];

static void prefetch_steps6(const Sorted *steps, const uint64_t *halves, int count)
{
    size_t found[BATCH];
    search_together(steps->keys.data, 16, steps->count, halves, count, found);
    for (int i = 0; i < count; i++) {
        *search_hint(steps, halves[i]) = found[i];
        if (found[i] && steps->width)
            fetch_soon(steps->values.data + (found[i] - 1) * steps->width);
    }
}

void prefetch(const Zone *zone, const Bytes *packets, int count)
{
    uint32_t addresses[BATCH];
    uint64_t halves[BATCH];
    int fours = 0, sixes = 0;
    for (int i = 0; i < count; i++) {
        if (!looks_like_ipv6(packets[i]))
            addresses[fours++] = guess_address(packets[i]);
        else if (count > 1)
            halves[sixes++] = guess_upper_half(packets[i]);
    }
    for (size_t group = 0; group < zone->addresses.count; group++) {
        const Live *lives = zone->addresses.items[group].lives;
        const Table *table = zone->addresses.items[group].table;
        for (size_t i = 0; i < zone->addresses.items[group].live_count; i++) {
            live_list_prefetch(&lives[i], addresses, fours);
            if (sixes && lives[i].snapshot6)
                snapshot_prefetch6(lives[i].snapshot6, halves, sixes);
        }
        if (table)
            table_prefetch(table, addresses, fours);
        if (table && sixes)
            prefetch_steps6(&table->steps6, halves, sixes);
    }
}
