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

/* live.c. A lookup gives 1 or 0, or -1 with an exception set. */
typedef struct { Occupancy *occupancy; PyObject *get4, *get6, *lookup_packed; } Live;
/* index/protocol.py's Hit, with a TTL of -1 for none. The text is borrowed from the list, which
 * holds still during a query. */
typedef struct { uint32_t code; Bytes text; int64_t ttl, expires; long length; } LiveHit;
bool live_list_load(PyObject *kept, PyObject *description, void *live); /* from LiveList.describe() */
int live_list_lookup(const Live *live, const Block *address, int64_t now, LiveHit *hit);
int live_list_touches(const Live *live, const Block *block);
void live_list_prefetch(const Live *live, const uint32_t *addresses, int count);

#endif
