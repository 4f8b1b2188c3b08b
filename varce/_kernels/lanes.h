/* Four doubles side by side. Compilers do not reliably vectorise a floating-point sum, and four
 * explicit lanes also fix the order of additions, so every CPU gives the same bits. */
#ifndef VARCE_LANES_H
#define VARCE_LANES_H

#include <string.h>

/* Read from 12 - n on, the first n are set. */
static const long long lane_masks[24] = {-1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};

#if defined(VARCE_WIDE_LANES) && !defined(VARCE_PLAIN_LANES)

typedef double lanes __attribute__((vector_size(32)));
typedef double loose_lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long lane_bits __attribute__((vector_size(32), aligned(8)));

/* Macros, because passing these vectors to a function changes the ABI with the instruction set. */
#define lanes_of(a, b, c, d) ((lanes){a, b, c, d})
#define lanes_at(v, i) ((v)[i])
#define lanes_load(p) \
    _Generic(*(p), double: (lanes)*(const loose_lanes *)(p), float: lanes_every(p, 1))
#define lanes_add(u, v) ((u) + (v))
#define lanes_sub(u, v) ((u) - (v))
#define lanes_mul(u, v) ((u) * (v))
#define lanes_div(u, v) ((u) / (v))
/* Lane i is kept if i < n, and is otherwise 0, even if it held NaN. n lies from -8 to 12. */
#define lanes_first(v, n) ((lanes)((lane_bits)(v) & *(const lane_bits *)(lane_masks + 12 - (n))))

#elif defined(__GNUC__) && !defined(VARCE_PLAIN_LANES)

/* Two halves, as SSE2 and NEON hold them. gcc would keep one vector of four in memory. */
typedef double half_lanes __attribute__((vector_size(16)));
typedef double loose_half __attribute__((vector_size(16), aligned(8), may_alias));
typedef long long half_bits __attribute__((vector_size(16), aligned(8)));
typedef struct { half_lanes low, high; } lanes;

#define lanes_of(a, b, c, d) ((lanes){{a, b}, {c, d}})
#define lanes_at(v, i) ((i) < 2 ? (v).low[(i) % 2] : (v).high[(i) % 2])
#define lanes_halves(p) ((lanes){((const loose_half *)(p))[0], ((const loose_half *)(p))[1]})
#define lanes_load(p) _Generic(*(p), double: lanes_halves(p), float: lanes_every(p, 1))
#define HALFWISE(u, op, v) ((lanes){u.low op v.low, u.high op v.high})
static inline lanes lanes_add(lanes u, lanes v) { return HALFWISE(u, +, v); }
static inline lanes lanes_sub(lanes u, lanes v) { return HALFWISE(u, -, v); }
static inline lanes lanes_mul(lanes u, lanes v) { return HALFWISE(u, *, v); }
static inline lanes lanes_div(lanes u, lanes v) { return HALFWISE(u, /, v); }

static inline lanes lanes_first(lanes v, long long n) {
    const half_bits *masks = (const half_bits *)(lane_masks + 12 - n);
    half_bits low = (half_bits)v.low & masks[0], high = (half_bits)v.high & masks[1];
    return (lanes){(half_lanes)low, (half_lanes)high};
}

#else

typedef struct { double at[4]; } lanes;

static inline lanes lanes_of(double a, double b, double c, double d) {
    lanes v = {{a, b, c, d}};
    return v;
}

#define lanes_at(v, i) ((v).at[i])
#define lanes_load(p) lanes_every(p, 1)
#define LANEWISE(u, op, v) \
    lanes_of(u.at[0] op v.at[0], u.at[1] op v.at[1], u.at[2] op v.at[2], u.at[3] op v.at[3])
static inline lanes lanes_add(lanes u, lanes v) { return LANEWISE(u, +, v); }
static inline lanes lanes_sub(lanes u, lanes v) { return LANEWISE(u, -, v); }
static inline lanes lanes_mul(lanes u, lanes v) { return LANEWISE(u, *, v); }
static inline lanes lanes_div(lanes u, lanes v) { return LANEWISE(u, /, v); }

static inline lanes lanes_first(lanes v, long long n) {
    for (int i = 0; i < 4; i++) v.at[i] = i < n ? v.at[i] : 0;
    return v;
}

#endif

/* The rest evaluate their arguments more than once. */
#define lanes_all(x) lanes_of(x, x, x, x)
#define lanes_every(p, step) lanes_of((p)[0], (p)[step], (p)[2 * (step)], (p)[3 * (step)])
#define lanes_store(p, v) memcpy(p, &(v), sizeof(lanes))
#define lanes_total(v) ((lanes_at(v, 0) + lanes_at(v, 2)) + (lanes_at(v, 1) + lanes_at(v, 3)))

#define lanes_pick(u, v, i, j) \
    lanes_of(lanes_at(u, i), lanes_at(u, j), lanes_at(v, i), lanes_at(v, j))
#define lanes_weave(u, v, i, j) \
    lanes_of(lanes_at(u, i), lanes_at(v, i), lanes_at(u, j), lanes_at(v, j))
#define lanes_evens(u, v) lanes_pick(u, v, 0, 2)
#define lanes_odds(u, v) lanes_pick(u, v, 1, 3)
/* lanes_finish(lanes_fold(a, c), lanes_fold(b, d)) holds the lanes_total of a, b, c and d. */
#define lanes_fold(u, v) lanes_add(lanes_pick(u, v, 0, 1), lanes_pick(u, v, 2, 3))
#define lanes_finish(u, v) lanes_add(lanes_weave(u, v, 0, 2), lanes_weave(u, v, 1, 3))

#endif
