/* Takes an ordinary query from packet to reply, and leaves any other to nameserver/responder.py. */
#include "engine.h"

#include <time.h>

enum { QUESTION_TAIL = 4, OPT_HEAD = 11, CLASS_IN = 1 };

int64_t current_second(void)
{
    struct timespec now; /* not time(), which can be a tick behind and so outlast an expiry */
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec;
}

/* Options such as cookies and client subnet need only be well formed: none changes the answer. */
static bool read_opt(const uint8_t *at, size_t left, bool tcp, Query *query)
{
    if (left < OPT_HEAD || at[0] || get16(at + 1) != T_OPT || at[6] || get16(at + 9) != left - OPT_HEAD)
        return false;
    size_t offered = get16(at + 3);
    query->edns = true;
    query->dnssec_ok = at[7] & 0x80;
    if (!tcp && offered > PLAIN_UDP_BYTES)
        query->limit = offered < MAX_UDP_BYTES ? offered : MAX_UDP_BYTES;
    size_t offset = OPT_HEAD;
    while (offset + 4 <= left)
        offset += 4u + get16(at + offset + 2);
    return offset == left;
}

/* Eight bytes at a time. No label's length is as large as a letter. */
static void copy_in_lower_case(uint8_t *to, const uint8_t *from, size_t size)
{
    const uint64_t each = 0x0101010101010101u;
    size_t i = 0;
    for (uint64_t bytes; i + 8 <= size; i += 8) {
        memcpy(&bytes, from + i, 8);
        uint64_t low = bytes & 0x7F * each; /* the sums carry into each top bit from 'A' on, and after 'Z' */
        bytes |= ((low + (0x80 - 'A') * each) & ~(low + (0x7F - 'Z') * each) & ~bytes & 0x80 * each) >> 2;
        memcpy(to + i, &bytes, 8);
    }
    for (; i < size; i++)
        to[i] = (uint8_t)(from[i] - 'A') < 26 ? from[i] | 0x20 : from[i];
}

static bool read_ordinary(Bytes packet, bool tcp, Query *query)
{
    const uint8_t *header = packet.data, *name = header + HEADER_BYTES;
    size_t left = packet.size - HEADER_BYTES, size = 0;
    int labels = 0;
    if (header[FLAGS] & F_OPCODE || get16(header + 4) != 1 || get32(header + 6) || get16(header + 10) > 1)
        return false;
    /* An IPv6 name starts with 32 labels of one character, which are passed four at a time. */
    for (; size < 64 && size + 8 <= left && (get64(name + size) & 0xFF00FF00FF00FF00u) == 0x0100010001000100u; size += 8)
        for (size_t i = 0; i < 4; i++)
            query->starts[labels++] = (uint8_t)(size + 2 * i);
    for (; size < left && name[size]; size += 1u + name[size]) {
        if (name[size] > 63 || size + 1 + name[size] > MAX_NAME)
            return false;
        query->starts[labels++] = (uint8_t)size;
    }
    if (size + 1 + QUESTION_TAIL > left)
        return false;
    query->starts[labels] = (uint8_t)size;
    copy_in_lower_case(query->wire, name, size);
    query->packet = header;
    query->name = (Name){query->wire, query->starts, (int)size, labels};
    query->type = get16(name + size + 1);
    query->edns = query->dnssec_ok = false;
    query->limit = tcp ? MAX_TCP_BYTES : PLAIN_UDP_BYTES;
    if (get16(name + size + 3) != CLASS_IN || query->type == T_OPT || (query->type >= T_TKEY && query->type < T_ANY))
        return false;
    size += 1 + QUESTION_TAIL;
    return header[11] ? read_opt(name + size, left - size, tcp, query) : size == left;
}

/* By how many queries the client's /24 or /56 is over the limit in this second. */
static uint32_t rate_excess(Engine *engine, const Block *client, int64_t now)
{
    const ZoneTable *zone_table = &engine->zone_table;
    Answer not_exempt = {0};
    if (!zone_table->rate_limit || !acl_decide(zone_table->exempt, client, &not_exempt))
        return 0;
    uint64_t hash = get64(client->bytes);
    hash = client->size == 4 ? hash >> 40 : hash | 0xFF;
    hash = (hash ^ hash >> 31) * 0x9E3779B97F4A7C15u;
    hash = (hash ^ hash >> 29) * 0xBF58476D1CE4E5B9u;
    RateBucket *bucket = &engine->rates[(hash >> 48) % RATE_BUCKETS];
    if (bucket->tag != (uint32_t)(hash >> 16) || bucket->second != (uint32_t)now)
        *bucket = (RateBucket){(uint32_t)(hash >> 16), (uint32_t)now, 0};
    return ++bucket->count > zone_table->rate_limit ? bucket->count - zone_table->rate_limit : 0;
}

static ptrdiff_t answer(Engine *engine, const Zone *zone, const Query *query, const Block *client,
                        int64_t now, bool slip, uint8_t *out)
{
    Answer action = {0};
    Key key = {0};
    Found found;
    acl_decide(engine->zone_table.acls, client, &action);
    if (zone) {
        acl_decide(zone->acls, client, &action);
        found.name = query->name;
        cut_suffix(&found.name, zone->origin.size);
        if (zone->keys.by_label) {
            if (!take_key(engine, &zone, &found.name, client, &key))
                return FAILED;
            acl_lower(&action, key.action);
        }
    }
    if (action.code == ACL_IGNORE)
        return NO_REPLY;
    if (!zone || action.code == ACL_REFUSE) {
        if (key.counts && !slip)
            key.counts[REFUSED]++;
        return reply_empty(query, REFUSED, false, out);
    }
    if (slip)
        return reply_empty(query, NOERROR, true, out);
    bool asks_for_block = found.name.labels >= 2 && found.name.labels <= 4 && get16(query->wire) == (1 << 8 | '*');
    if (asks_for_block && !zone->wildcards)
        return FOR_PYTHON;
    if (key.rate_limit && is_over_limit(&key, now)) {
        key.counts[C_RATE_LIMITED]++;
        return reply_empty(query, REFUSED, false, out);
    }
    const Answer *imposed = action.code ? &action : NULL;
    found.keyed = key.is_given;
    found.now = now;
    ptrdiff_t size = find(zone, &found, imposed) ? reply_found(query, zone, &found, imposed, out) : FAILED;
    if (key.counts && size > 0)
        key.counts[out[MORE_FLAGS] & F_RCODE]++;
    return size;
}

static bool log_reply(PyObject *log, const Block *client, const uint8_t *reply, ptrdiff_t size)
{
    PyObject *entry = Py_BuildValue("(y#y#)", client->bytes, (Py_ssize_t)client->size, reply, (Py_ssize_t)size);
    bool logged = entry && PyList_Append(log, entry) == 0;
    Py_XDECREF(entry);
    return logged;
}

ptrdiff_t respond(Engine *engine, Bytes packet, const Block *client, int64_t now, bool tcp, uint8_t *out)
{
    const ZoneTable *zone_table = &engine->zone_table;
    if (packet.size < HEADER_BYTES || packet.data[FLAGS] & F_QR) {
        counter_row(engine, 0)[C_IGNORED]++;
        return NO_REPLY;
    }
    Query query;
    bool ordinary = read_ordinary(packet, tcp, &query);
    const Zone *zone = ordinary ? zone_table_find(zone_table, &query.name) : NULL;
    engine->zone_table.last_asked = zone;
    uint64_t *counts = counter_row(engine, zone ? zone->row : 0);
    uint32_t excess = tcp ? 0 : rate_excess(engine, client, now);
    if (excess) {
        /* Every other query gets an empty truncated reply, which sends a real client to TCP. */
        counts[C_RATE_LIMITED]++;
        return ordinary && excess % 2 ? answer(engine, zone, &query, client, now, true, out) : NO_REPLY;
    }
    ptrdiff_t size = ordinary ? answer(engine, zone, &query, client, now, false, out) : FOR_PYTHON;
    if (size < 0)
        return size;
    counts[size ? out[MORE_FLAGS] & F_RCODE : C_IGNORED]++;
    counts[C_BYTES_IN] += packet.size;
    counts[C_BYTES_OUT] += (size_t)size;
    return size && zone_table->log && !log_reply(zone_table->log, client, out, size) ? FAILED : size;
}
