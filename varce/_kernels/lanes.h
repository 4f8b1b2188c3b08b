/* Four doubles side by side. Compilers do not reliably vectorise a floating-point sum, and four
 * explicit lanes also fix the order of additions, so every CPU gives the same bits. */
#ifndef VARCE_LANES_H
#define VARCE_LANES_H

/* Stands in for a square that underflowed, so that tiny data cannot pass for constant data. */
#define VARCE_FAINT 1e-280

#if defined(__GNUC__) && !defined(VARCE_PLAIN_LANES)

typedef double lanes __attribute__((vector_size(32)));
typedef long long lane_bits __attribute__((vector_size(32)));

/* Macros, because passing these vectors to a function changes the ABI with the instruction set. */
#define lanes_of(a, b, c, d) ((lanes){a, b, c, d})
#define lanes_at(v, i) ((v)[i])
#define lanes_add(u, v) ((u) + (v))
#define lanes_sub(u, v) ((u) - (v))
#define lanes_mul(u, v) ((u) * (v))
#define lanes_faint(v) ((lanes)((lane_bits)((v) != 0.0) & (lane_bits)lanes_all(VARCE_FAINT)))

#else

typedef struct { double at[4]; } lanes;

static inline lanes lanes_of(double a, double b, double c, double d) {
    lanes v = {{a, b, c, d}};
    return v;
}

#define lanes_at(v, i) ((v).at[i])
#define LANEWISE(u, op, v) \
    lanes_of(u.at[0] op v.at[0], u.at[1] op v.at[1], u.at[2] op v.at[2], u.at[3] op v.at[3])
static inline lanes lanes_add(lanes u, lanes v) { return LANEWISE(u, +, v); }
static inline lanes lanes_sub(lanes u, lanes v) { return LANEWISE(u, -, v); }
static inline lanes lanes_mul(lanes u, lanes v) { return LANEWISE(u, *, v); }
#define lanes_faint(v) lanes_mul(LANEWISE(v, !=, lanes_all(0)), lanes_all(VARCE_FAINT))

#endif

/* These evaluate their argument more than once. */
#define lanes_all(x) lanes_of(x, x, x, x)
#define lanes_load(p) lanes_of((p)[0], (p)[1], (p)[2], (p)[3])
#define lanes_total(v) ((lanes_at(v, 0) + lanes_at(v, 2)) + (lanes_at(v, 1) + lanes_at(v, 3)))

#endif
