/* What a name below a zone asks about: reverse.py. */
#include "engine.h"

static const uint8_t MAPPED[12] = {[10] = 0xFF, [11] = 0xFF};
static const char DIGITS[] = "0123456789abcdef";

static bool read_octets(const Name *name, Block *block)
{
    *block = (Block){.size = 4, .length = 8 * name->labels};
    for (int i = 0; i < name->labels; i++) {
        const uint8_t *label = name->wire + name->starts[name->labels - 1 - i];
        unsigned octet = 0;
        if (label[0] > 3 || (label[0] > 1 && label[1] == '0'))
            return false;
        for (int digit = 1; digit <= label[0]; digit++) {
            if (label[digit] < '0' || label[digit] > '9')
                return false;
            octet = 10 * octet + label[digit] - '0';
        }
        if (octet > 255)
            return false;
        block->bytes[i] = (uint8_t)octet;
    }
    return true;
}

/* One more than a lower-case digit's value; 0 for any other byte. */
static const uint8_t NIBBLES[256] = {['0'] = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, ['a'] = 11, 12, 13, 14, 15, 16};

static bool read_nibbles(const Name *name, Block *block)
{
    if (name->size != 2 * name->labels)
        return false;
    *block = (Block){.size = 16, .length = 4 * name->labels};
    unsigned all = 0;
    for (int i = 0; i < name->labels; i += 2) {
        const uint8_t *digit = name->wire + name->size - 1 - 2 * i;
        unsigned high = NIBBLES[*digit] - 1u, low = i + 1 < name->labels ? NIBBLES[digit[-2]] - 1u : 0;
        block->bytes[i / 2] = (uint8_t)(high << 4 | low);
        all |= high | low;
    }
    return all < 16;
}

int blocks_of(const Name *name, Block blocks[3])
{
    int count = 0;
    Block six;
    if (name->labels > 0 && name->labels <= 4 && read_octets(name, &blocks[0]))
        count++;
    if (name->labels < 1 || name->labels > 32 || !read_nibbles(name, &six))
        return count;
    int compared = six.length < 96 ? six.length : 96;
    bool mapped = !memcmp(six.bytes, MAPPED, (size_t)compared / 8)
        && (compared % 8 == 0 || six.bytes[compared / 8] == (MAPPED[compared / 8] & 0xF0));
    if (!mapped || six.length < 96)
        blocks[count++] = six;
    if (mapped) {
        blocks[count] = (Block){.size = 4, .length = six.length - compared};
        memcpy(blocks[count++].bytes, six.bytes + 12, 4);
    }
    return count;
}

static uint8_t *put_number(uint8_t *out, unsigned number, unsigned base)
{
    if (number >= base)
        out = put_number(out, number / base, base);
    *out = (uint8_t)DIGITS[number % base];
    return out + 1;
}

size_t address_text(const Block *address, uint8_t text[40])
{
    uint8_t *out = text;
    if (address->size == 4) {
        for (int i = 0; i < 4; i++) {
            out = put_number(out, address->bytes[i], 10);
            *out++ = '.';
        }
        return (size_t)(out - text) - 1;
    }
    int gap = 8, gap_size = 1; /* the first of the longest runs of two or more zero groups */
    for (int i = 0, run = 0; i < 8; i++) {
        run = get16(address->bytes + 2 * i) ? 0 : run + 1;
        if (run > gap_size) {
            gap_size = run;
            gap = i + 1 - run;
        }
    }
    for (int i = 0; i < 8; i++) {
        if (i == gap) {
            *out++ = ':';
            *out++ = ':';
            i += gap_size - 1;
            continue;
        }
        if (i && i != gap + gap_size)
            *out++ = ':';
        out = put_number(out, get16(address->bytes + 2 * i), 16);
    }
    return (size_t)(out - text);
}

size_t name_text(const Name *name, int first_label, uint8_t text[MAX_NAME])
{
    if (first_label >= name->labels)
        return 0;
    size_t skipped = name->starts[first_label] + 1u, size = (size_t)name->size - skipped;
    memcpy(text, name->wire + skipped, size);
    for (int label = first_label + 1; label < name->labels; label++)
        text[name->starts[label] - skipped] = '.';
    return size;
}
