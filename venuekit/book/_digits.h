/* Reading up to eight digits or letters at once, from one little-endian word. */
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define READS_WORDS 1

/* Returns how many of the eight bytes at `at` are leading digits, and puts their value. */
static inline int read_eight(const char *at, uint64_t *value) {
    uint64_t word, others;
    int length;
    memcpy(&word, at, 8);
    word ^= 0x3030303030303030u;
    /* The top bit of each byte above 9. A carry can only spoil the bytes after the first such. */
    others = ((word + 0x7676767676767676u) | word) & 0x8080808080808080u;
    length = others ? __builtin_ctzll(others) >> 3 : 8;
    word <<= (64 - 8 * length) & 63;
    /* Digits into pairs, pairs into fours, and fours into one number. */
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFu;
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFu;
    *value = (word * 10000 + (word >> 32)) & 0xFFFFFFFFu;
    return length;
}

/* Returns how many of the eight bytes at `at` come before a quote, backslash or control character,
   or with `ascii_only`, a byte from 0x80. */
static inline int count_plain(const char *at, int ascii_only) {
    const uint64_t ones = 0x0101010101010101u;
    uint64_t word, stops;
    memcpy(&word, at, 8);
    /* A borrow sets the top bit of each such byte, and can only spoil the bytes after it. */
    stops = ((word ^ ones * '"') - ones) | ((word ^ ones * '\\') - ones) | (word - ones * ' ');
    stops = (ascii_only ? stops | word : stops & ~word) & ones * 0x80;
    return stops ? __builtin_ctzll(stops) >> 3 : 8;
}

/* For a value below 1e18. 1233 / 4096 is just under log10(2). */
static inline int count_digits(uint64_t value, const int64_t *powers) {
    int guess = ((64 - __builtin_clzll(value | 1)) * 1233) >> 12;
    return guess + (value >= (uint64_t)powers[guess]);
}

#else
/* Elsewhere every number takes the general reader, and these are never called. */
#define READS_WORDS 0
#define read_eight(at, value) 0
#define count_plain(at, ascii_only) 0
#define count_digits(value, powers) 0
#endif
