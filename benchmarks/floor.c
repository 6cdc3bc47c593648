// A floor for the weighting step: three Gaussian keys and three sums, in one pass and with no stores.
// A real filter also needs the largest weight, the ESS and a centred variance, so none can match it.
// Prints weights per second.
#include <math.h>
#include <omp.h>
#include <stdio.h>

#define ROWS 52
#define SAMPLES 10000
#define RUNS 1000

static float predicted[ROWS + 2][SAMPLES], state[ROWS][SAMPLES], reading[RUNS][ROWS + 2];

static float weigh(int row, const float *y) {
  float total = 0, first = 0, second = 0;
#pragma omp simd reduction(+ : total, first, second)
  for (int s = 0; s < SAMPLES; s++) {
    float oldest = y[0] - predicted[row][s], middle = y[1] - predicted[row + 1][s];
    float newest = y[2] - predicted[row + 2][s];
    float misfit = (oldest * oldest + middle * middle + newest * newest) / 2;
    float weight = expf(-fminf(misfit, 80));  // beyond that, the vector exp takes a slow path
    float moment = weight * state[row][s];
    total += weight;
    first += moment;
    second += moment * state[row][s];
  }
  return (second - first) / total;
}

static void scatter(float *values, int count) {
  for (int i = 0; i < count; i++) values[i] = 8 * fmod(i * 0.6180339887, 1);
}

int main(void) {
  scatter(&predicted[0][0], sizeof predicted / sizeof(float));
  scatter(&state[0][0], sizeof state / sizeof(float));
  scatter(&reading[0][0], sizeof reading / sizeof(float));
  double fastest = 0, checksum = 0;
  for (int trial = 0; trial < 12; trial++) {
    double began = omp_get_wtime();
#pragma omp parallel for reduction(+ : checksum)
    for (int task = 0; task < ROWS * RUNS; task++) checksum += weigh(task / RUNS, reading[task % RUNS] + task / RUNS);
    double took = omp_get_wtime() - began;
    if (trial == 0 || took < fastest) fastest = took;
  }
  printf("%g %g\n", (double)ROWS * RUNS * SAMPLES / fastest, checksum);
}
