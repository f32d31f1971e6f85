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

void prefetch(const Zone *zone, const Bytes *packets, int count)
{
    uint32_t addresses[BATCH];
    for (int i = 0; i < count; i++)
        addresses[i] = guess_address(packets[i]);
    for (size_t group = 0; group < zone->addresses.count; group++) {
        for (size_t i = 0; i < zone->addresses.items[group].live_count; i++)
            live_list_prefetch(&zone->addresses.items[group].lives[i], addresses, count);
        if (zone->addresses.items[group].table)
            table_prefetch(zone->addresses.items[group].table, addresses, count);
    }
}
