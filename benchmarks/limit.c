/* The closed-form sweep at the default settings in C, on one core: the limit for benchmarks/game.py.
 * It draws with Threefry, orders the clients, runs Algorithm 2 from both starts, and averages.
 *
 *   gcc -O3 -march=native -mprefer-vector-width=512 -ffast-math limit.c -o limit -lmvec -lm
 *
 * Where gcc is older than the CPU, -march=native can miss AVX-512: use -march=skylake-avx512.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

enum { N = 5, LANES = 256, BLOCKS = 1 << 16 };
#define LANE for (int i = 0; i < LANES; i++)
#define MIX(bits) high += low, low = (low << bits | low >> (32 - bits)) ^ high
#define EVEN(a, b, n) MIX(13), MIX(15), MIX(26), MIX(6), high += a, low += b + n
#define ODD(a, b, n) MIX(17), MIX(29), MIX(16), MIX(24), high += a, low += b + n

static inline void threefry(uint32_t a, uint32_t b, uint32_t high, uint32_t low, uint32_t *x, uint32_t *y) {
  uint32_t c = a ^ b ^ 0x1BD11BDA;
  high += a, low += b;
  EVEN(b, c, 1), ODD(c, a, 2), EVEN(a, b, 3), ODD(b, c, 4), EVEN(c, a, 5);
  *x = high, *y = low;
}

static inline float uniform(uint32_t bits) { return fminf((bits + 0.5f) * 0x1p-32f, 0x1.fffffep-1f); }

int main(void) {
  const float snr_at_1m = 5.6914e-4f / 3.981e-15f, nat_s = 0.693147f, deadline = 10, p_min = 0.01f, p_max = 0.1f;
  static uint32_t key[4][LANES];
  static float snr[N][LANES], work[N][LANES], heard[2][LANES], short_w[LANES], energy[LANES], latency[LANES];
  double cost = 0, served = 0;
  clock_t start = clock();
  for (uint32_t block = 0; block < BLOCKS; block++) {
    LANE {
      threefry(0, 0, 0, block * LANES + i, &key[0][i], &key[1][i]);
      threefry(key[0][i], key[1][i], 0x4A440001, 0, &key[2][i], &key[3][i]);
      heard[0][i] = heard[1][i] = 1, short_w[i] = energy[i] = latency[i] = 0;
    }
    for (int n = 0; n < N; n++) LANE {
      uint32_t place, amount, fade, phase;
      threefry(key[0][i], key[1][i], 0x4A440000 + n, 0, &place, &amount);
      threefry(key[2][i], key[3][i], 0x4A440000 + n, 0, &fade, &phase);
      snr[n][i] = snr_at_1m * expf(-1.88f * logf(100 + uniform(place) * 249900)) * -logf(uniform(fade));
      work[n][i] = 0.007f * (500 + (int)(uniform(amount) * 1001));
    }
    for (int a = 0; a < N; a++)
      for (int b = a + 1; b < N; b++) LANE {
        float g = snr[a][i], h = snr[b][i], u = work[a][i], v = work[b][i];
        snr[a][i] = fminf(g, h), snr[b][i] = fmaxf(g, h), work[a][i] = g > h ? v : u, work[b][i] = g > h ? u : v;
      }
    for (int n = 0; n < N; n++) LANE {
      float g = snr[n][i], c = work[n][i];
      float fast = (expf(nat_s / (deadline - c / 10)) - 1) * heard[0][i] / g;
      float slow = (expf(nat_s / fmaxf(deadline - c, nat_s / 60)) - 1) * heard[1][i] / g;
      float p = fminf(fmaxf(slow, p_min), p_max), upload = nat_s / fmaxf(logf(1 + p * g / heard[1][i]), 1e-18f);
      float f = fmaxf(1, c / (deadline - upload));
      short_w[i] = fmaxf(short_w[i], fast - p_max);
      heard[0][i] += fminf(fmaxf(fast, p_min), p_max) * g, heard[1][i] += p * g;
      energy[i] += 0.1f * c * f * f + p * upload, latency[i] = fmaxf(latency[i], c / f + upload);
    }
    float sum = 0, count = 0;
    LANE sum += short_w[i] <= 0 ? energy[i] + latency[i] : 0, count += short_w[i] <= 0;
    cost += sum, served += count;
  }
  double cells = (double)BLOCKS * LANES, seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
  printf("outage %.4f cost %.3f ns_per_cell %.1f\n", 1 - served / cells, cost / served, 1e9 * seconds / cells);
}
