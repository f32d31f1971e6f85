/* Tells whether the text after a target could change what its line means. formats/trailing.py
 * decides that; this only has to say yes whenever that would find something, and seldom otherwise.
 * So words are known by a bit for their hash, and a collision merely sends a line to Python. */
#include "scan.h"

static inline unsigned hash_step(unsigned hash, char letter)
{
    return (hash * 131 + (unsigned char)(letter | 0x20)) % WORD_BITS;
}

static inline bool has(const uint8_t *set, unsigned hash) { return set[hash / 8] >> hash % 8 & 1; }

void add_words(uint8_t *set, Text words)
{
    unsigned hash = 0;
    for (size_t i = 0; i < words.size; i++) {
        hash = is_letter(words.data[i]) ? hash_step(hash, words.data[i]) : 0;
        if (hash && (i + 1 == words.size || !is_letter(words.data[i + 1])))
            set[hash / 8] |= (uint8_t)(1 << hash % 8);
    }
}

bool has_watched_word(const Collector *self, const char *at, const char *end)
{
    for (bool is_first = true; at < end; at++) {
        if (!is_letter(*at))
            continue;
        unsigned hash = 0;
        while (at < end && is_letter(*at))
            hash = hash_step(hash, *at++);
        if (has(self->watched_words, hash) || (is_first && has(self->first_words, hash)))
            return true;
        is_first = false;
    }
    return false;
}

static inline bool parts_words(char c)
{
    switch (c) {
    case ' ': case '\t': case ',': case ';': case '|': case '(': case ')': case '[': case ']':
    case '{': case '}': case '<': case '>': case '"': case '\'': case '=':
        return true;
    default:
        return false;
    }
}

/* An address or a length among the first two words, or one of those or a number as a field. */
bool has_exposed_figure(const char *at, const char *end)
{
    int words = 0;
    for (bool starts_field = true; at < end; at++) {
        int letters = 0, digits = 0, dots = 0, colons = 0, dashes = 0, marks = 0;
        for (; at < end && !parts_words(*at); at++) {
            letters += is_letter(*at);
            digits += is_digit(*at);
            dots += *at == '.';
            dashes += *at == '-';
            marks += *at == '/' || *at == '*';
            colons += *at != ':' ? 0 : at[1] == ':' ? 7 : 1; /* `::` stands for the rest */
        }
        bool is_figure = digits && !letters && (dots >= 3 || marks || (starts_field && !dashes));
        if ((words < 2 || starts_field) && (is_figure || colons >= 7))
            return true;
        if (letters || digits)
            words++, starts_field = false;
        if (at < end && (strchr("\t,;|", *at) || (*at == ' ' && at[1] == ' ')))
            starts_field = true;
    }
    return false;
}
