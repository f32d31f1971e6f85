/* What a zone holds for a name: index/zone.py and nameserver/lookup.py.
 * A function that calls Python returns false, or -1, with an exception set if that fails. */
#include "engine.h"

static const uint32_t NEVER_LISTED = 0x7F000001, CONDITION = 0;

static void add(Found *found, Answer answer)
{
    if (found->count < MAX_ANSWERS)
        found->answers[found->count++] = answer;
}

/* index/conditions.py */
static bool is_met(Bytes condition, const Found *found)
{
    return condition.size == 16 && (int64_t)get64(condition.data + (found->keyed ? 8 : 0)) <= found->now;
}

static void add_run(Found *found, Bytes run, uint32_t ttl, const Block *quoted, int first_label)
{
    Answer answer = {.ttl = ttl, .quoted = quoted, .first_label = first_label, .linked = quoted};
    for (bool withheld = false; next_answer(&run, &answer.code, &answer.text);) {
        if (answer.code != CONDITION && !withheld)
            add(found, answer);
        withheld = answer.code == CONDITION && !is_met(answer.text, found);
    }
}

/* One answer, from the most specific listing, if enough of the source's lists agree. */
static bool add_live(Found *found, const ListGroup *source, int64_t now)
{
    LiveHit hit, narrowest = {.length = -1};
    int64_t expires = INT64_MAX;
    size_t votes = 0;
    for (size_t i = 0; i < source->live_count; i++) {
        int listed = live_list_lookup(&source->lives[i], found->address, now, &hit);
        if (listed < 0)
            return false;
        if (!listed)
            continue;
        votes++;
        if (hit.length > narrowest.length)
            narrowest = hit;
        if (hit.expires < expires)
            expires = hit.expires;
    }
    if (votes && votes >= source->quorum) {
        int64_t ttl = narrowest.ttl < 0 ? source->ttl : narrowest.ttl, left = expires - now - 1;
        add(found, (Answer){narrowest.code, (uint32_t)(ttl < left ? ttl : left), narrowest.text, found->address, 0, true});
    }
    return true;
}

/* index/allowlist.py */
static int allows_address(const Allowlist *allowlist, const Block *address, int64_t now)
{
    LiveHit hit;
    int allowed = 0;
    for (size_t i = 0; !allowed && i < allowlist->live_count; i++)
        allowed = live_list_lookup(&allowlist->lives[i], address, now, &hit);
    for (size_t i = 0; !allowed && i < allowlist->tables.count; i++)
        allowed = table_lookup(&allowlist->tables.items[i], address).size > 0;
    return allowed;
}

static bool allows_name(const Allowlist *allowlist, const Name *name)
{
    int first_label;
    for (size_t i = 0; i < allowlist->names.count; i++)
        if (table_lookup_name(&allowlist->names.items[i], name, &first_label).size)
            return true;
    return false;
}

static bool find_address(const Zone *zone, Found *found, int64_t now)
{
    const Block *address = found->address;
    for (size_t i = 0; i < zone->addresses.count; i++) {
        const ListGroup *source = &zone->addresses.items[i];
        if (source->table)
            add_run(found, table_lookup(source->table, address), source->ttl, address, 0);
        else if (!add_live(found, source, now))
            return false;
    }
    int allowed = found->count ? allows_address(&zone->allowlist, address, now) : 0;
    if (allowed)
        found->count = 0;
    if (zone->test_entries && address->size == 4 && address->bytes[0] == 127) {
        bool present = false;
        for (size_t i = 0; i < found->count; i++)
            present |= found->answers[i].code == get32(address->bytes);
        if (!present)
            add_run(found, table_lookup(zone->test_entries, address), zone->ttl, address, 0);
    }
    return allowed >= 0;
}

static void find_name(const Table *table, uint32_t ttl, Found *found)
{
    int first_label;
    Bytes run = table_lookup_name(table, &found->name, &first_label);
    add_run(found, run, ttl, NULL, first_label);
}

static bool find_node(const Zone *zone, Found *found)
{
    const Name *name = &found->name;
    if ((size_t)name->size > zone->longest_node)
        return true;
    found->node = item_at(zone->nodes, name->wire, (size_t)name->size);
    for (int label = 1; zone->wildcards && !found->node && label <= name->labels; label++) {
        size_t start = name->starts[label], size = (size_t)name->size - start;
        if (item_at(zone->nodes, name->wire + start, size)) {
            uint8_t wildcard[MAX_NAME] = {1, '*'};
            memcpy(wildcard + 2, name->wire + start, size);
            found->node = item_at(zone->nodes, wildcard, size + 2);
            break;
        }
    }
    return !PyErr_Occurred() && (!found->node || PyTuple_Size(found->node) >= 0);
}

bool find(const Zone *zone, Found *found, const Answer *imposed)
{
    const Name *name = &found->name;
    found->block_count = blocks_of(name, found->blocks);
    found->address = found->block_count && is_host(found->blocks) ? found->blocks : NULL;
    found->node = NULL;
    found->count = 0;
    if ((found->address && found->address->size == 4 && get32(found->address->bytes) == NEVER_LISTED)
        || (zone->names.count && name->size == 8 && !memcmp(name->wire, "\7invalid", 8)))
        return true;
    if (found->keyed && !name->labels)
        return true;
    if (!find_node(zone, found))
        return false;
    if (!name->labels)
        return true;
    if (imposed) {
        if (imposed->code != ACL_EMPTY && (found->address || zone->names.count))
            add(found, (Answer){imposed->code, zone->ttl, imposed->text, imposed->quoted, 0, false});
        return true;
    }
    if (found->address && !find_address(zone, found, found->now))
        return false;
    size_t of_address = found->count;
    for (size_t i = 0; i < zone->names.count; i++)
        find_name(zone->names.items[i].table, zone->names.items[i].ttl, found);
    if (found->count > of_address && allows_name(&zone->allowlist, name))
        found->count = of_address;
    if (zone->names.count && !found->count && zone->test_entries)
        find_name(zone->test_entries, zone->ttl, found);
    return true;
}

static int zone_touches(const Zone *zone, const Block *block)
{
    for (size_t i = 0; i < zone->addresses.count; i++) {
        const ListGroup *source = &zone->addresses.items[i];
        int touched = source->table && table_touches(source->table, block);
        for (size_t j = 0; !touched && j < source->live_count; j++)
            touched = live_list_touches(&source->lives[j], block);
        if (touched)
            return touched;
    }
    return zone->test_entries && table_touches(zone->test_entries, block);
}

int has_below(const Zone *zone, const Found *found, const Answer *imposed)
{
    int below = found->keyed && !found->name.labels;
    for (int i = 0; !below && i < found->block_count; i++)
        if (!is_host(&found->blocks[i]))
            below = imposed ? imposed->code != ACL_EMPTY : zone_touches(zone, &found->blocks[i]);
    for (size_t i = 0; !below && !imposed && i < zone->names.count; i++)
        below = table_has_names_below(zone->names.items[i].table, &found->name);
    return below;
}

/* index/acl.py. An action's code starts as 0. */
void acl_lower(Answer *action, Answer given)
{
    if (given.code && given.code != ACL_PASS && (!action->code || (given.code < ACL_PASS && given.code < action->code)))
        *action = given;
}

/* Lowers `action` by these ACLs. True if there is one. */
bool acl_decide(Tables acls, const Block *client, Answer *action)
{
    for (size_t i = 0; i < acls.count; i++) {
        Answer given = {.quoted = client};
        Bytes run = table_lookup(&acls.items[i], client);
        if (next_answer(&run, &given.code, &given.text))
            acl_lower(action, given);
    }
    return action->code;
}
