/* Writes a reply: nameserver/message.py. Every owner name ends in a pointer into the question. */
#include "engine.h"

enum { OPT_BYTES = 11, RECORD_HEAD = 12, MAX_STRING = 255 };
enum { ANSWER_COUNT = 6, AUTHORITY_COUNT = 8, ADDITIONAL_COUNT = 10 };
static const Bytes NO_PREFIX = {(const uint8_t *)"", 0};

typedef struct { uint8_t *out; size_t size, limit; bool overflowed; } Writer;
typedef struct { uint16_t type; uint32_t ttl; Bytes rdata; } Record;

static Writer begin(const Query *query, int rcode, uint8_t *out)
{
    size_t size = HEADER_BYTES + (size_t)query->name.size + 5;
    memcpy(out, query->packet, size);
    out[FLAGS] = (uint8_t)(F_QR | (rcode == NOERROR || rcode == NXDOMAIN ? F_AA : 0) | (query->packet[FLAGS] & F_RD));
    out[MORE_FLAGS] = (uint8_t)((query->packet[MORE_FLAGS] & F_CD) | rcode);
    set16(out + ADDITIONAL_COUNT, 0);
    return (Writer){out, size, query->limit - (query->edns ? OPT_BYTES : 0), false};
}

static void count_in(Writer *writer, int section)
{
    set16(writer->out + section, get16(writer->out + section) + 1u);
}

static ptrdiff_t finish(Writer *writer, const Query *query)
{
    if (query->edns) {
        const uint8_t opt[OPT_BYTES] = {
            0, 0, T_OPT, MAX_UDP_BYTES >> 8, MAX_UDP_BYTES & 0xFF, 0, 0, query->dnssec_ok ? 0x80 : 0,
        };
        memcpy(writer->out + writer->size, opt, OPT_BYTES);
        writer->size += OPT_BYTES;
        count_in(writer, ADDITIONAL_COUNT);
    }
    return (ptrdiff_t)writer->size;
}

/* The owner is `prefix`, then the question's name from its byte `suffix` on. */
static void put(Writer *writer, int section, Bytes prefix, size_t suffix, Record record)
{
    size_t size = prefix.size + RECORD_HEAD + record.rdata.size;
    if (size > writer->limit - writer->size) {
        writer->overflowed = true;
        return;
    }
    uint8_t *at = writer->out + writer->size + prefix.size;
    memcpy(at - prefix.size, prefix.data, prefix.size);
    set16(at, 0xC000 | (HEADER_BYTES + suffix));
    set16(at + 2, record.type);
    set16(at + 4, 1);
    set32(at + 6, record.ttl);
    set16(at + 10, record.rdata.size);
    memcpy(at + RECORD_HEAD, record.rdata.data, record.rdata.size);
    writer->size += size;
    count_in(writer, section);
}

/* Adds to the one RRset that starts at `start`: no duplicates, and the lowest TTL for all. */
static void put_answer(Writer *writer, size_t start, Record record)
{
    bool present = false;
    for (uint8_t *at = writer->out + start; at < writer->out + writer->size; at += RECORD_HEAD + get16(at + 10)) {
        if (get32(at + 6) < record.ttl)
            record.ttl = get32(at + 6);
        set32(at + 6, record.ttl);
        present |= get16(at + 10) == record.rdata.size && !memcmp(at + RECORD_HEAD, record.rdata.data, record.rdata.size);
    }
    if (!present)
        put(writer, ANSWER_COUNT, NO_PREFIX, 0, record);
}

bool read_bytes(PyObject *object, Bytes *bytes)
{
    char *data;
    Py_ssize_t size;
    if (!object || PyBytes_AsStringAndSize(object, &data, &size) < 0)
        return false;
    *bytes = (Bytes){(const uint8_t *)data, (size_t)size};
    return true;
}

static bool read_record(PyObject *tuple, Record *record)
{
    if (!tuple || !read_bytes(PyTuple_GetItem(tuple, 2), &record->rdata))
        return false;
    record->type = (uint16_t)PyLong_AsUnsignedLongMask(PyTuple_GetItem(tuple, 0));
    record->ttl = (uint32_t)PyLong_AsUnsignedLongMask(PyTuple_GetItem(tuple, 1));
    return !PyErr_Occurred();
}

/* Copies a text, with the subject for each NUL, as far as there is room. */
static size_t expand(Bytes text, Bytes subject, uint8_t *out, size_t room)
{
    size_t size = 0;
    while (text.size && size < room) {
        size_t plain = strnlen((const char *)text.data, text.size), taken = plain ? plain : 1;
        Bytes piece = plain ? (Bytes){text.data, plain} : subject;
        if (piece.size > room - size)
            piece.size = room - size;
        memcpy(out + size, piece.data, piece.size);
        size += piece.size;
        text = (Bytes){text.data + taken, text.size - taken};
    }
    return size;
}

static void put_text(Writer *writer, size_t start, const Zone *zone, const Found *found, const Answer *answer)
{
    uint8_t quoted[MAX_NAME], text[MAX_TEXT + MAX_LINK], rdata[sizeof text + sizeof text / MAX_STRING + 1];
    Bytes subject = {quoted, answer->quoted ? address_text(answer->quoted, quoted)
                                            : name_text(&found->name, answer->first_label, quoted)};
    size_t size = expand(answer->text, subject, text, MAX_TEXT), rdata_size = 0;
    if (!size)
        return;
    if (answer->linked)
        size += expand(zone->link, subject, text + size, MAX_LINK);
    for (size_t done = 0; done < size; done += MAX_STRING) {
        size_t string = size - done < MAX_STRING ? size - done : MAX_STRING;
        rdata[rdata_size] = (uint8_t)string;
        memcpy(rdata + rdata_size + 1, text + done, string);
        rdata_size += 1 + string;
    }
    put_answer(writer, start, (Record){T_TXT, answer->ttl, {rdata, rdata_size}});
}

static bool put_rrset(Writer *writer, const Zone *zone, const Found *found, uint16_t *type)
{
    size_t start = writer->size;
    Py_ssize_t held = found->node ? PyTuple_Size(found->node) : 0;
    Record record = {0};
    if (held && !read_record(PyTuple_GetItem(found->node, 0), &record))
        return false;
    if (*type == T_ANY)
        *type = held && !found->count ? record.type : T_A;
    else if (record.type == T_CNAME)
        *type = T_CNAME;
    for (Py_ssize_t i = 0; i < held && !writer->overflowed; i++) {
        if (!read_record(PyTuple_GetItem(found->node, i), &record))
            return false;
        if (record.type == *type)
            put_answer(writer, start, record);
    }
    for (const Answer *answer = found->answers; answer < found->answers + found->count; answer++) {
        uint8_t code[4];
        set32(code, answer->code);
        if (*type == T_A)
            put_answer(writer, start, (Record){T_A, answer->ttl, {code, 4}});
        else if (*type == T_TXT)
            put_text(writer, start, zone, found, answer);
    }
    return true;
}

/* Adds all of a tuple of (prefix, record), or nothing if that does not fit. */
static bool put_optional(Writer *writer, int section, PyObject *records, size_t apex)
{
    Writer before = *writer;
    for (Py_ssize_t i = 0; i < PyTuple_Size(records); i++) {
        PyObject *pair = PyTuple_GetItem(records, i);
        Bytes prefix;
        Record record;
        if (!read_bytes(PyTuple_GetItem(pair, 0), &prefix) || !read_record(PyTuple_GetItem(pair, 1), &record))
            return false;
        put(writer, section, prefix, apex, record);
    }
    if (writer->overflowed) {
        *writer = before;
        set16(writer->out + section, 0);
    }
    return true;
}

ptrdiff_t reply_empty(const Query *query, int rcode, bool truncated, uint8_t *out)
{
    Writer writer = begin(query, rcode, out);
    out[FLAGS] |= truncated ? F_TC : 0;
    return finish(&writer, query);
}

ptrdiff_t reply_found(const Query *query, const Zone *zone, const Found *found, const Answer *imposed, uint8_t *out)
{
    size_t apex = (size_t)query->name.size - zone->apex_size;
    uint16_t type = query->type;
    int rcode = NOERROR;
    Writer writer = begin(query, rcode, out);
    if (!put_rrset(&writer, zone, found, &type))
        return FAILED;
    if (writer.overflowed)
        return reply_empty(query, rcode, true, out);
    if (get16(out + ANSWER_COUNT)) {
        bool done = type == T_NS && !apex ? put_optional(&writer, ADDITIONAL_COUNT, zone->glue, apex)
                                          : put_optional(&writer, AUTHORITY_COUNT, zone->authority, apex);
        return done ? finish(&writer, query) : FAILED;
    }
    if (zone->incomplete && !found->count && !(found->node && PyTuple_Size(found->node)))
        return reply_empty(query, SERVFAIL, false, out);
    int exists = found->node || found->count ? 1 : has_below(zone, found, imposed);
    if (exists < 0)
        return FAILED;
    rcode = exists ? NOERROR : NXDOMAIN;
    out[MORE_FLAGS] |= (uint8_t)rcode;
    put(&writer, AUTHORITY_COUNT, NO_PREFIX, apex, (Record){T_SOA, zone->negative_ttl, zone->soa});
    return writer.overflowed ? reply_empty(query, rcode, true, out) : finish(&writer, query);
}
