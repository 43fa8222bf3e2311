/* Putting a backslash before each quote and backslash, 16 bytes at a time where the processor can. */
#include <stddef.h>

#if defined(__GNUC__) && defined(__x86_64__)
#include <tmmintrin.h>

/* For each set of 8 bytes to escape, a bit each: where each byte of the result comes from, and how
   many there are. Place 8 holds a backslash. */
static unsigned char escape_orders[256][16], escape_lengths[256];
static int escapes_blocks;

static void prepare_escaping(void) {
    for (int marks = 0; marks < 256; marks++) {
        int length = 0;
        for (int place = 0; place < 8; place++) {
            if (marks >> place & 1) escape_orders[marks][length++] = 8;
            escape_orders[marks][length++] = place;
        }
        escape_lengths[marks] = length;
    }
    escapes_blocks = __builtin_cpu_supports("ssse3");
}

/* Escapes whole blocks while they are printable ASCII, and returns how many bytes it has read.
   It may write anywhere in twice as many bytes from `*out`, which it moves past the result. */
__attribute__((target("ssse3")))
static size_t escape_blocks(const char *text, size_t length, char **out) {
    const __m128i quotes = _mm_set1_epi8('"'), slashes = _mm_set1_epi8('\\');
    char *to = *out;
    size_t at = 0;
    for (; at + 16 <= length; at += 16) {
        __m128i block = _mm_loadu_si128((const __m128i *)(text + at));
        __m128i halves[2] = {_mm_unpacklo_epi64(block, slashes), _mm_unpackhi_epi64(block, slashes)};
        int marks = _mm_movemask_epi8(
            _mm_or_si128(_mm_cmpeq_epi8(block, quotes), _mm_cmpeq_epi8(block, slashes)));
        /* The comparison is signed, so it also finds the bytes from 0x80. */
        if (_mm_movemask_epi8(_mm_cmplt_epi8(block, _mm_set1_epi8(' ')))) break;
        for (int half = 0; half < 2; half++, marks >>= 8) {
            __m128i order = _mm_loadu_si128((const __m128i *)escape_orders[marks & 255]);
            _mm_storeu_si128((__m128i *)to, _mm_shuffle_epi8(halves[half], order));
            to += escape_lengths[marks & 255];
        }
    }
    *out = to;
    return at;
}

#else
#define escapes_blocks 0
#define prepare_escaping()
#define escape_blocks(text, length, out) 0
#endif
