/* The classic search on Rosenbrock, vectorised by hand: the measure of the limit.
 *
 * The searches of one vector stay in registers or L1 for their whole run.
 * The generator, the Box-Muller transform and the best-point record match the
 * library's in kind; there are no bounds, statuses or failed values to handle.
 * Build with -DDIMENSION=<even number>.
 */
#include <stdint.h>
#include <string.h>

/* A vector wider than the machine's would be compiled to much slower code. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#define INLINE static inline __attribute__((always_inline))
typedef float reals __attribute__((vector_size(4 * LANES)));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));

INLINE reals choose(ints mask, reals yes, reals no) {
  return (reals)((mask & (ints)yes) | (~mask & (ints)no));
}
INLINE reals magnitude(reals x) { return (reals)((ints)x & 0x7fffffff); }
INLINE reals to_reals(ints x) { return __builtin_convertvector(x, reals); }

INLINE reals root(reals x) {
  for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrtf(x[i]);
  return x;
}

INLINE void threefry(words k0, words k1, words *a, words *b) {
  const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const words keys[3] = {k0, k1, k0 ^ k1 ^ 0x1BD11BDA};
  *a += k0, *b += k1;
#pragma GCC unroll 13
  for (int round = 0; round < 13; round++) {
    *a += *b;
    *b = (*b << turns[round % 8] | *b >> (32 - turns[round % 8])) ^ *a;
    if (round % 4 == 3) {
      uint32_t n = round / 4 + 1;
      *a += keys[n % 3], *b += keys[(n + 1) % 3] + n;
    }
  }
}

INLINE reals radius(words bits) {
  ints uniform = (ints)((to_reals((ints)(bits >> 1)) + 0.5f) * 0x1p-31f);
  ints exponent = (uniform - 0x3f3504f3) >> 23;
  reals m = (reals)(uniform - (exponent << 23));
  reals s = (m - 1) / (m + 1), q = s * s;
  reals log = s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7))));
  return root(magnitude(2 * (log + to_reals(exponent) * 0.69314718f)));
}

INLINE reals wave(words bits) {
  reals t = magnitude(to_reals((ints)bits)) * 0x1p-31f - 0.5f, q = t * t;
  return t * (3.1415926f +
              q * (-5.1677101f + q * (2.5500774f + q * (-0.5982904f + q * 0.0776559f))));
}

INLINE reals exp_of_minus(reals x) {
  x = choose(x < 80, x, (reals){0} + 80) * -1.44269504f;
  ints n = __builtin_convertvector(x - 0.5f, ints);
  reals r = (x - to_reals(n)) * 0.69314718f;
  reals p = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120)))));
  return (reals)((ints)p + (n << 23));
}

/* `starts` and `best_points` are (DIMENSION, searches); searches is a multiple of 16. */
void search(int searches, int evaluations, float nu, float sigma, float momentum,
            const float *starts, float *best_points, float *best_values) {
#pragma omp parallel for schedule(static)
  for (int first = 0; first < searches; first += LANES) {
    reals estimate[DIMENSION], step[DIMENSION] = {0}, x[DIMENSION];
    reals best[DIMENSION] = {0}, mass = {0}, least = mass + 3e38f;
    words key;
    for (int i = 0; i < LANES; i++) key[i] = (first + i) * 0x9E3779B9u;
    for (int k = 0; k < DIMENSION; k++)
      memcpy(&estimate[k], starts + k * searches + first, sizeof(reals));

    for (uint32_t n = 0; n < (uint32_t)evaluations; n++) {
#pragma GCC unroll 5
      for (uint32_t k = 0; k < DIMENSION; k += 2) {
        words a = (words){0} + n, b = (words){0} + k;
        threefry(key, ~key, &a, &b);
        reals r = sigma * radius(a);
        x[k] = estimate[k] + momentum * step[k] + r * wave(b);
        x[k + 1] = estimate[k + 1] + momentum * step[k + 1] + r * wave(b + (1u << 30));
      }
      reals value = {0};
      for (int k = 0; k + 1 < DIMENSION; k++) {
        reals valley = x[k + 1] - x[k] * x[k], slope = 1 - x[k];
        value += 100 * valley * valley + slope * slope;
      }
      ints better = value < least;
      reals ratio = exp_of_minus(nu * magnitude(value - least));
      reals weight = choose(better, (reals){0} + 1, ratio);
      mass = choose(better, mass * ratio, mass) + weight;
      least = choose(better, value, least);
      reals share = weight / mass;
      for (int k = 0; k < DIMENSION; k++) {
        step[k] = share * (x[k] - estimate[k]);
        estimate[k] += step[k];
        best[k] = choose(better, x[k], best[k]);
      }
    }
    for (int k = 0; k < DIMENSION; k++)
      memcpy(best_points + k * searches + first, &best[k], sizeof(reals));
    memcpy(best_values + first, &least, sizeof(reals));
  }
}
