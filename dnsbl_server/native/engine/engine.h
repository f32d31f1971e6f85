/* The fast path. Each part mirrors a Python module, and tests hold the two equal. */
#ifndef ENGINE_H
#define ENGINE_H

#define PY_SSIZE_T_CLEAN
#define __APPLE_USE_RFC_3542
#include <Python.h>

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { HEADER_BYTES = 12, MAX_NAME = 254, MAX_LABELS = 127 };
enum { PLAIN_UDP_BYTES = 512, MAX_UDP_BYTES = 1232, MAX_TCP_BYTES = 65535 };
enum { MAX_ANSWERS = 64, MAX_TEXT = 254, MAX_LINK = 512 };
enum { T_A = 1, T_NS = 2, T_CNAME = 5, T_SOA = 6, T_TXT = 16, T_OPT = 41, T_TKEY = 249, T_ANY = 255 };
enum { NOERROR = 0, SERVFAIL = 2, NXDOMAIN = 3, REFUSED = 5 };
/* The header's two bytes of flags, and what is in each. */
enum { FLAGS = 2, F_QR = 0x80, F_OPCODE = 0x78, F_AA = 0x04, F_TC = 0x02, F_RD = 0x01 };
enum { MORE_FLAGS = 3, F_CD = 0x10, F_RCODE = 0x0F };
enum { ACL_IGNORE = 1, ACL_REFUSE, ACL_EMPTY, ACL_PASS };
/* nameserver/counters.py; the columns before these are rcodes. */
enum { C_IGNORED = 8, C_RATE_LIMITED, C_SHED, C_SLOW, C_BYTES_IN, C_BYTES_OUT, C_SECOND, C_IN_SECOND, COLUMNS };
/* What `respond` returns in place of a length. */
enum { NO_REPLY = 0, FOR_PYTHON = -1, FAILED = -2 };

typedef struct { const uint8_t *data; size_t size; } Bytes;

/* An address or a block of them. An IPv4 address is in the first four bytes. */
typedef struct { uint8_t bytes[16]; int size, length; } Block;

/* A lower-case wire name without the root label, and where each label starts. */
typedef struct { const uint8_t *wire; const uint8_t *starts; int size, labels; } Name;

static inline uint16_t get16(const uint8_t *p) { return (uint16_t)(p[0] << 8 | p[1]); }
static inline uint32_t get32(const uint8_t *p) { return (uint32_t)get16(p) << 16 | get16(p + 2); }
static inline uint64_t get64(const uint8_t *p) { return (uint64_t)get32(p) << 32 | get32(p + 4); }
static inline void set16(uint8_t *p, size_t n) { p[0] = (uint8_t)(n >> 8); p[1] = (uint8_t)n; }
static inline void set32(uint8_t *p, uint32_t n) { set16(p, n >> 16); set16(p + 2, n); }
static inline bool is_host(const Block *block) { return block->length == 8 * block->size; }

/* The empty asm stops GCC from dropping a function that only prefetches as one that does nothing. */
static inline void fetch_soon(const void *p) { __builtin_prefetch(p); __asm__ volatile(""); }

/* table.c */
typedef struct { Bytes index, keys, values; size_t count, width; } Sorted;
typedef struct {
    Sorted hosts, steps, steps6;
    Bytes name_offsets, names, name_values, subdomain_values, answer_offsets, answers;
} Table;
enum { TABLE_ARRAYS = 14 };
bool table_init(Table *table, const Bytes arrays[TABLE_ARRAYS]);
Bytes table_lookup(const Table *table, const Block *address);
bool table_touches(const Table *table, const Block *block);
Bytes table_lookup_name(const Table *table, const Name *name, int *first_label);
bool table_has_names_below(const Table *table, const Name *name);
void table_prefetch(const Table *table, const uint32_t *addresses, int count);
bool next_answer(Bytes *run, uint32_t *code, Bytes *text);

#include "live.h"

/* zone_table.c. The pointers are borrowed from objects that the zone table keeps alive. */
typedef struct { const Table *table; const Live *lives; size_t live_count, quorum; uint32_t ttl; } ListGroup;
typedef struct { const ListGroup *items; size_t count; } ListGroups;
typedef struct { const Table *items; size_t count; } Tables;
typedef struct { Tables tables, names; const Live *lives; size_t live_count; } Allowlist;
typedef struct {
    PyObject *by_label, *open_names, *rows; /* dictionaries; `by_label` is NULL in a zone without keys */
    Tables keyless_acls;
    unsigned shortest;
    int refuses_unknown;
} KeyRing;
typedef struct {
    Bytes origin, soa, link;
    size_t apex_size, longest_node, row;
    uint32_t ttl, negative_ttl;
    PyObject *nodes, *glue, *authority;
    ListGroups addresses, names;
    Allowlist allowlist;
    const Table *test_entries;
    Tables acls;
    int wildcards, incomplete;
    KeyRing keys;
} Zone;
typedef struct {
    PyObject *kept, *log;
    const Zone *zones, *last_asked;
    size_t zone_count;
    bool is_origin_size[MAX_NAME + 1];
    Tables acls, exempt;
    uint32_t rate_limit;
} ZoneTable;
PyObject *keep(PyObject *kept, PyObject *object);
bool load_bytes(PyObject *kept, PyObject *object, Bytes *bytes);
bool load_table(PyObject *kept, PyObject *description, void *table);
bool zone_table_load(ZoneTable *zone_table, PyObject *arguments, size_t counter_rows);
const Zone *zone_table_find(const ZoneTable *zone_table, const Name *name);

/* subject.c */
int blocks_of(const Name *name, Block blocks[3]);
size_t address_text(const Block *address, uint8_t text[40]);
size_t name_text(const Name *name, int first_label, uint8_t text[MAX_NAME]);

/* lookup.c */
/* The text quotes an address, or if there is none the name from `first_label` on. */
typedef struct { uint32_t code, ttl; Bytes text; const Block *quoted; int first_label; bool linked; } Answer;
typedef struct {
    Name name; /* relative to the zone, and without the key */
    bool keyed;
    int64_t now;
    Block blocks[3];
    int block_count;
    const Block *address;
    PyObject *node; /* a tuple of records, or NULL */
    Answer answers[MAX_ANSWERS];
    size_t count;
} Found;
bool find(const Zone *zone, Found *found, const Answer *imposed);
int has_below(const Zone *zone, const Found *found, const Answer *imposed);
void acl_lower(Answer *action, Answer given);
bool acl_decide(Tables acls, const Block *client, Answer *action);

/* reply.c */
typedef struct {
    const uint8_t *packet;
    uint8_t wire[MAX_NAME + 1], starts[MAX_LABELS + 1];
    Name name;
    uint16_t type;
    bool edns, dnssec_ok;
    size_t limit;
} Query;
ptrdiff_t reply_empty(const Query *query, int rcode, bool truncated, uint8_t *out);
ptrdiff_t reply_found(const Query *query, const Zone *zone, const Found *found, const Answer *imposed, uint8_t *out);
bool read_bytes(PyObject *object, Bytes *bytes);

/* respond.c */
enum { RATE_BUCKETS = 1 << 16 };
typedef struct { uint32_t tag, second, count; } RateBucket;
typedef struct Batch Batch;
typedef struct {
    PyObject_HEAD
    ZoneTable zone_table;
    Py_buffer counters;
    RateBucket *rates;
    Batch *batch;
} Engine;
/* `out` has room for MAX_TCP_BYTES if `tcp`, else MAX_UDP_BYTES. */
ptrdiff_t respond(Engine *engine, Bytes packet, const Block *client, int64_t now, bool tcp, uint8_t *out);
static inline uint64_t *counter_row(Engine *engine, size_t row)
{
    return (uint64_t *)engine->counters.buf + row * COLUMNS;
}
int64_t current_second(void);

/* keys.c */
/* What a query's key, or the lack of one, brings. `counts` is the key's row, if it has one. */
typedef struct { bool is_given; Answer action; uint64_t *counts; uint32_t rate_limit; } Key;
/* Takes a known key off the end of a relative name. False with an exception set if that fails. */
bool take_key(Engine *engine, const Zone **zone, Name *name, const Block *client, Key *key);
bool is_over_limit(const Key *key, int64_t now);
void cut_suffix(Name *name, size_t size);
PyObject *item_at(PyObject *dict, const uint8_t *wire, size_t size);

/* prefetch.c */
enum { BATCH = 64 };
void prefetch(const Zone *zone, const Bytes *packets, int count);

/* udp.c */
PyObject *engine_serve(PyObject *self, PyObject *arguments);
PyObject *udp_send(PyObject *module, PyObject *arguments);

#endif
