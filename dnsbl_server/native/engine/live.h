/* Live lists, as the rest of the engine sees them. engine.h includes this. */
#ifndef LIVE_H
#define LIVE_H

/* occupancy.c */
typedef struct Occupancy Occupancy;
extern PyType_Spec occupancy_spec;
extern PyObject *occupancy_type;
bool occupancy_may_cover(const Occupancy *self, const Block *address);
bool occupancy_holds(const Occupancy *self, const Block *block);
bool occupancy_is_empty(const Occupancy *self);
void occupancy_prefetch(const Occupancy *self, const uint32_t *addresses, int count);
bool block_from_key(Bytes key, Block *block); /* a key of the store */
bool read_store_key(PyObject *key, Block *block); /* likewise, with an exception if it is none */

/* live.c. A lookup gives 1 or 0, or -1 with an exception set. */
typedef struct Snapshot Snapshot;
typedef struct { Occupancy *occupancy; PyObject *get4, *get6, *lookup_packed; const Snapshot *snapshot4, *snapshot6; } Live;
/* index/protocol.py's Hit, with a TTL of -1 for none. The text is borrowed from the list, which
 * holds still during a query. */
typedef struct { uint32_t code; Bytes text; int64_t ttl, expires; long length; } LiveHit;
bool live_list_load(PyObject *kept, PyObject *description, void *live); /* from LiveList.describe() */
int live_list_lookup(const Live *live, const Block *address, int64_t now, LiveHit *hit);
int live_list_touches(const Live *live, const Block *block);
void live_list_prefetch(const Live *live, const uint32_t *addresses, int count);

/* snapshot.c. A block must be of the snapshot's family. */
extern PyType_Spec snapshot_spec;
extern PyObject *snapshot_type;
bool snapshot_holds_family(const Snapshot *self, int address_size);
bool snapshot_lookup(const Snapshot *self, const Block *block, int64_t now, LiveHit *hit);
bool snapshot_touches(const Snapshot *self, const Block *block);
bool snapshot_is_empty(const Snapshot *self);
void snapshot_prefetch(const Snapshot *self, const uint32_t *addresses, int count);
void snapshot_prefetch6(const Snapshot *self, const uint64_t *upper_halves, int count);

/* prefetch.c. For each of the halves, how many of the sorted keys start with that or less. */
void search_together(const uint8_t *keys, size_t stride, size_t key_count, const uint64_t *halves, int count, size_t *found);
/* Where such a search has lately ended in a table. It may be anything, so check it before use. */
enum { SEARCH_HINTS = 1 << 9 };
extern size_t search_hints[SEARCH_HINTS];
static inline size_t *search_hint(const Sorted *steps, uint64_t half)
{
    return &search_hints[(half + (uintptr_t)steps) * 0x9E3779B97F4A7C15u >> 55];
}

#endif
