/* Takes the common lines of a list: an address, CIDR or name, then a comment or a simple value.
 * Any other line is left to the Python readers in formats/, which define what a line means.
 * The text ends in a newline, at which every loop here stops. */
#include "scan.h"

#include <arpa/inet.h>

enum { PLAIN, DATASET, TRIVIAL, NAMES };
enum { LOOPBACK = 0x7F000000 };

typedef struct { bool ipv6; Address first; int length; } Network;
typedef struct { char key[MAX_NAME]; size_t start; int covers; } Domain;
typedef struct { uint32_t code; Text text; bool is_default; } Answer;

static inline bool is_blank(char c) { return c == ' ' || c == '\t'; }
static inline bool ends_entry(char c) { return c == '\n' || c == '#' || c == ';'; }

static inline const char *skip_blanks(const char *at)
{
    while (is_blank(*at))
        at++;
    return at;
}

/* 0 to 255, without leading zeros. */
static inline const char *read_octet(const char *at, uint32_t *octet)
{
    if (!is_digit(*at))
        return NULL;
    *octet = (uint32_t)(*at++ - '0');
    for (int i = 0; i < 2 && *octet && is_digit(*at); i++)
        *octet = *octet * 10 + (uint32_t)(*at++ - '0');
    return *octet < 256 ? at : NULL;
}

static inline const char *read_ipv4(const char *at, uint32_t *address)
{
    *address = 0;
    for (int i = 0; i < 4; i++) {
        uint32_t octet;
        if ((i && *at++ != '.') || !(at = read_octet(at, &octet)))
            return NULL;
        *address = *address << 8 | octet;
    }
    return at;
}

/* Not one that starts with 64 zero bits: it may be IPv4-mapped, or a dataset's default line. */
static const char *read_ipv6(const char *at, Address *address)
{
    char spelling[40];
    uint8_t bytes[16];
    size_t size = strspn(at, "0123456789abcdefABCDEF:");
    if (size >= sizeof spelling || *at == ':')
        return NULL;
    memcpy(spelling, at, size);
    spelling[size] = '\0';
    if (inet_pton(AF_INET6, spelling, bytes) != 1)
        return NULL;
    *address = address_from(bytes);
    return address->high ? at + size : NULL;
}

static inline const char *read_network(const char *start, bool may_have_length, Network *network)
{
    uint32_t address, length;
    const char *at = read_ipv4(start, &address);
    *network = (Network){!at, {(uint64_t)address << 32, 0}, at ? 32 : 128};
    if (!at && !(at = read_ipv6(start, &network->first)))
        return NULL;
    if (*at == '/' && may_have_length) {
        if (!(at = read_octet(at + 1, &length)) || (int)length > network->length
            || !is_network(network->first, (int)length))
            return NULL;
        network->length = (int)length;
    }
    return is_blank(*at) || ends_entry(*at) ? skip_blanks(at) : NULL;
}

/* Labels of letters, digits, - and _. The key is written from its end, which flips them. */
static const char *read_domain(const char *at, Domain *domain)
{
    domain->covers = *at == '.' ? ITSELF | SUBDOMAINS : *at == '*' && at[1] == '.' ? SUBDOMAINS : ITSELF;
    at += domain->covers == SUBDOMAINS ? 2 : *at == '.';
    domain->start = MAX_NAME;
    do {
        size_t size = 0;
        while (is_letter(at[size]) || is_digit(at[size]) || at[size] == '-' || at[size] == '_')
            size++;
        if (!size || size > 63 || size >= domain->start)
            return NULL;
        domain->start -= 1 + size;
        char *label = domain->key + domain->start;
        *label++ = (char)size;
        for (; size; size--, at++)
            *label++ = is_letter(*at) ? *at | 0x20 : *at;
    } while (*at++ == '.');
    return at[-1] == '\n' || is_blank(at[-1]) ? skip_blanks(at - 1) : NULL;
}

static Text trimmed(const char *at, const char *end)
{
    at = skip_blanks(at);
    while (end > at && is_blank(end[-1]))
        end--;
    return (Text){at, (size_t)(end - at)};
}

/* Whether a word starts with @, as an entry's parameters do in rspamd's rbldnsd. */
static bool may_have_parameters(const char *at, const char *end)
{
    for (const char *sign = at; (sign = memchr(sign, '@', (size_t)(end - sign))); sign++)
        if (sign == at || is_blank(sign[-1]))
            return true;
    return false;
}

/* `text`, `:code` or `:code:text`. */
static bool read_value(const char *at, const char *end, Answer *answer)
{
    if (may_have_parameters(at, end))
        return false;
    if (ends_entry(*at))
        return true;
    if (memchr(at, '\0', (size_t)(end - at)))
        return false;
    answer->is_default = false;
    if (*at == ':') {
        const char *code = at + 1;
        if (!(at = read_ipv4(code, &answer->code))) {
            if (!(at = read_octet(code, &answer->code)) || !answer->code)
                return false;
            answer->code |= LOOPBACK;
        }
        if (!answer->code || (at != end && *at != ':'))
            return false;
        if (at++ == end)
            return true;
    }
    answer->text = trimmed(at, end);
    return true;
}

/* Words up to a comment, or the comment `; SBL123`. */
static bool read_reason(const char *at, const char *end, Answer *answer)
{
    if (*at == ';') {
        Text comment = trimmed(at + 1, end);
        if (comment.size > 3 && comment.size <= MAX_TEXT && !memcmp(comment.data, "SBL", 3)
            && strspn(comment.data + 3, "0123456789") == comment.size - 3)
            *answer = (Answer){answer->code, comment, false};
    }
    if (ends_entry(*at))
        return true;
    const char *stop = at;
    while (*stop >= ' ' && *stop <= '~' && *stop != '#' && *stop != ';')
        stop++;
    *answer = (Answer){answer->code, trimmed(at, stop), false};
    return is_letter(*at) && stop == end && answer->text.size <= MAX_TEXT;
}

/* Whether formats/plain.py has to account for what follows a target. */
static bool needs_accounting(const Collector *self, const Network *network, const char *at, const char *end)
{
    if (*at == '#')
        return false;
    for (const char *each = at; each < end; each++)
        if (*each < ' ' || *each > '~')
            return true;
    uint64_t octet = network->first.high >> 56;
    bool is_sink = !network->ipv6 && (octet == 0 || octet == 127); /* as in a hosts file */
    return is_sink || has_watched_word(self, at, end) || has_exposed_figure(at, end);
}

PyObject *collector_scan(PyObject *object, PyObject *arguments)
{
    Collector *self = (Collector *)object;
    const char *chunk, *text;
    Py_ssize_t size, offset, text_size, lines = 0, entries = 0;
    int dialect, shortest[2];
    unsigned code;
    uint32_t default_value = 0;
    if (!PyArg_ParseTuple(arguments, "y#n(iiiIy#)", &chunk, &size, &offset, &dialect, &shortest[0],
                          &shortest[1], &code, &text, &text_size))
        return NULL;
    if (offset < 0 || offset > size || (size && chunk[size - 1] != '\n'))
        return PyErr_Format(PyExc_ValueError, "not whole lines");
    const char *line = chunk + offset, *end;
    for (; line < chunk + size; line = end + 1, lines++) {
        const char *at = skip_blanks(line);
        if (ends_entry(*at) && (*at == '\n' || at[1] != '$')) {
            end = memchr(at, '\n', (size_t)(chunk + size - at));
            continue;
        }
        Network network = {0};
        Domain domain;
        bool excluded = *at == '!' && dialect != TRIVIAL;
        at = dialect == NAMES ? read_domain(at + excluded, &domain)
                              : read_network(at + excluded, dialect != TRIVIAL, &network);
        if (!at || network.length < shortest[network.ipv6])
            break;
        end = *at == '\n' ? at : memchr(at, '\n', (size_t)(chunk + size - at));
        if (at != end && dialect == PLAIN && needs_accounting(self, &network, at, end))
            break;
        /* A name that ends in a number is an address, and the key starts with the last label. */
        if (dialect == NAMES && is_digit(domain.key[domain.start + 1]))
            break;
        if (dialect == NAMES && !ends_entry(*at) && *at != ':' && has_watched_word(self, at, end))
            break;
        Answer answer = {code, {text, (size_t)text_size}, true};
        if (at != end && dialect != TRIVIAL && !(dialect == PLAIN ? read_reason : read_value)(at, end, &answer))
            break;
        uint32_t value = excluded ? 0 : answer.is_default ? default_value : 0;
        if (!excluded && !value && !(value = value_of(self, answer.code, answer.text)))
            return NULL;
        if (!excluded && answer.is_default)
            default_value = value;
        if (dialect == NAMES
                ? !add_name(self, (Text){domain.key + domain.start, MAX_NAME - domain.start}, domain.covers, value)
                : !add_network(self, network.ipv6, network.first, network.length, value))
            return NULL;
        entries++;
    }
    return Py_BuildValue("nnn", (Py_ssize_t)(line - chunk), lines, entries);
}
