// Just enough of CUDA to run our kernels on the host: a real thread for each CUDA thread, one block at a time.
// Each array is allocated at its exact size, so that the address sanitizer sees any access outside it.
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __constant__
#define __shared__ static
#define __launch_bounds__(threads, blocks)

struct Index { unsigned int x; };
static thread_local Index threadIdx, blockIdx;
static pthread_barrier_t block_barrier, warp_barriers[32];
static double shuffled[1024];

static void __syncthreads() { pthread_barrier_wait(&block_barrier); }

static double __shfl_down_sync(unsigned int mask, double value, unsigned int gap) {
  if (mask != 0xffffffffu) abort();
  const unsigned int thread = threadIdx.x;
  shuffled[thread] = value;
  pthread_barrier_wait(&warp_barriers[thread / 32]);
  const double received = thread % 32 + gap < 32 ? shuffled[thread + gap] : value;
  pthread_barrier_wait(&warp_barriers[thread / 32]);
  return received;
}

static double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
static unsigned int __umulhi(unsigned int x, unsigned int y) { return (unsigned long long)x * y >> 32; }

static unsigned long long header[3], sizes[512];  // blocks, threads, arguments; then each argument's bytes
static void *arguments[512];
static void call_kernel();

static void *run_thread(void *number) {
  threadIdx.x = (unsigned long)number;
  for (blockIdx.x = 0; blockIdx.x < header[0]; ++blockIdx.x) {
    call_kernel();
    __syncthreads();
  }
  return nullptr;
}

// Standard input holds the header, the sizes and the arguments. The arguments go back on standard output.
int main() {
  if (fread(header, 8, 3, stdin) != 3 || fread(sizes, 8, header[2], stdin) != header[2]) abort();
  for (unsigned int i = 0; i < header[2]; ++i)
    if (fread(arguments[i] = malloc(sizes[i]), 1, sizes[i], stdin) != sizes[i]) abort();
  pthread_barrier_init(&block_barrier, nullptr, header[1]);
  for (auto &barrier : warp_barriers) pthread_barrier_init(&barrier, nullptr, 32);
  pthread_attr_t small;
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, 1 << 18);
  pthread_t threads[1024];
  for (unsigned long i = 0; i < header[1]; ++i)
    if (pthread_create(&threads[i], &small, run_thread, (void *)i)) abort();
  for (unsigned long i = 0; i < header[1]; ++i) pthread_join(threads[i], nullptr);
  for (unsigned int i = 0; i < header[2]; ++i) fwrite(arguments[i], 1, sizes[i], stdout);
}
