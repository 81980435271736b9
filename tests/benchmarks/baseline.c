/* The speed unit: one row-order heat-bath sweep of a 1000 x 1000 Ising field at theta 0.35.
   Prints the median processor seconds per sweep, and the energy so that no work is optimised away. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { SIDE = 1000, WARMUP = 10, SWEEPS = 61 };
static int8_t spin[SIDE + 2][SIDE + 2];
static uint64_t state = 88172645463325252ULL;

static inline double uniform(void) {
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return (state >> 11) * 0x1.0p-53;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(void) {
    double up[9], seconds[SWEEPS];
    for (int sum = -4; sum <= 4; sum++) up[sum + 4] = 1 / (1 + exp(-2 * 0.35 * sum));
    for (int i = 1; i <= SIDE; i++)
        for (int j = 1; j <= SIDE; j++) spin[i][j] = uniform() < 0.5 ? 1 : -1;
    for (int sweep = -WARMUP; sweep < SWEEPS; sweep++) {
        clock_t began = clock();
        for (int i = 1; i <= SIDE; i++)
            for (int j = 1; j <= SIDE; j++) {
                int sum = spin[i - 1][j] + spin[i + 1][j] + spin[i][j - 1] + spin[i][j + 1];
                spin[i][j] = uniform() < up[sum + 4] ? 1 : -1;
            }
        if (sweep >= 0) seconds[sweep] = (double)(clock() - began) / CLOCKS_PER_SEC;
    }
    long energy = 0;
    for (int i = 1; i <= SIDE; i++)
        for (int j = 1; j <= SIDE; j++) energy += spin[i][j] * (spin[i + 1][j] + spin[i][j + 1]);
    qsort(seconds, SWEEPS, sizeof(double), ascending);
    printf("%.9f %ld\n", seconds[SWEEPS / 2], energy);
    return 0;
}
